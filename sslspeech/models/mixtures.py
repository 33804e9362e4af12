"""The output distributions of an HMM's tied states."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sslspeech.fsa.graphs.arcs import arcs_leaving
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.devices import send
from sslspeech.runtime.ragged import group_logsumexp

# Bounds the [weights, frames] block of the tensor form.
BLOCK_VALUES = 1 << 24


class Layout(NamedTuple):
    """For each pdf: its codebook's first Gaussian, its number of Gaussians, its first weight."""

    first_gaussians: np.ndarray
    sizes: np.ndarray
    first_weights: np.ndarray


class TiedMixtures(nn.Module):
    """P mixtures, each with weights of its own over one codebook of Gaussians.

    With a codebook per mixture they are ordinary, untied mixtures.

    Args:
        gaussians: Those of codebook 0 first, and so on. Their covariances must not be tied.
        sizes: How many Gaussians each codebook has.
        codebooks: [P], each mixture's codebook, in rising order.

    Attributes:
        weight_logits: [W]; a softmax within each mixture gives its weights.
        owners: [W], the mixture of each weight.
        members: [W], the Gaussian of each weight.
    """

    owners: Tensor
    members: Tensor

    def __init__(self, gaussians: Gaussians, sizes: Sequence[int], codebooks: np.ndarray) -> None:
        super().__init__()
        self.gaussians, self.sizes, self.codebooks = gaussians, list(sizes), codebooks
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        counts = np.diff(offsets)[codebooks]
        self.layout = Layout(offsets[codebooks], counts, counts.cumsum() - counts)
        owners, members = map(torch.from_numpy, arcs_leaving(offsets, codebooks))
        self.register_buffer("owners", owners.to(gaussians.standard_means.device), persistent=False)
        self.register_buffer(
            "members", members.to(gaussians.standard_means.device), persistent=False
        )
        self.weight_logits = nn.Parameter(gaussians.standard_means.new_zeros(int(counts.sum())))

    @property
    def pdfs(self) -> int:
        """P, the number of mixtures."""
        return len(self.codebooks)

    def log_weights(self) -> Tensor:
        """Log mixture weights, [W]."""
        totals = group_logsumexp(self.weight_logits, self.owners, self.pdfs)
        return self.weight_logits - totals.index_select(0, self.owners)

    def scorer(self, dtype: torch.dtype) -> Scorer:
        """Scores the Gaussians, without any weight."""
        return Scorer(
            self.gaussians, dtype, self.gaussians.standard_means.new_zeros(self.gaussians.count)
        )

    def paired(self, features: Tensor, pdfs: Tensor) -> Tensor:
        """The differentiable log-density of each row [N, D] under its own of `pdfs` [N]."""
        scorer, (members, owned, absent) = self.scorer(features.dtype), self.padded(pdfs)
        gaussians = scorer.weights.T.index_select(0, members.flatten()).view(*members.shape, -1)
        scores = (gaussians * scorer.expand(features).unsqueeze(1)).sum(2)
        weights = self.log_weights().to(features.dtype).index_select(0, owned.flatten())
        return (scores + weights.view_as(scores)).masked_fill(absent, -math.inf).logsumexp(1)

    def chosen(self, frames: Tensor, pdfs: Tensor) -> Tensor:
        """The log-densities [B, T, J] of utterances [B, T, D] under their own of `pdfs` [B, J]."""
        every: Tensor = self(frames.flatten(0, 1)).view(*frames.shape[:2], -1)
        return every.gather(2, pdfs.unsqueeze(1).expand(-1, frames.shape[1], -1))

    def padded(self, pdfs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Gaussians and the weights of `pdfs`, and which are padding: [N, most] each."""
        table = send(np.stack(self.layout, 1), pdfs.device)
        first, size, first_weight = table.index_select(0, pdfs).unsqueeze(2).unbind(1)
        slots = torch.arange(max(self.sizes), device=pdfs.device)
        within = slots.minimum(size - 1)
        return first + within, first_weight + within, slots >= size

    def forward(self, features: Tensor) -> Tensor:
        """Each mixture's log-density, differentiable: [N, D] to [N, P]."""
        log_weights, parts = self.log_weights().to(features.dtype).unsqueeze(1), []
        for _, scores in self.scorer(features.dtype).blocks(features):
            for block in scores.split(max(1, BLOCK_VALUES // len(log_weights))):
                weighted = block.T.index_select(0, self.members) + log_weights
                parts.append(group_logsumexp(weighted, self.owners, self.pdfs).T)
        return torch.cat(parts)
