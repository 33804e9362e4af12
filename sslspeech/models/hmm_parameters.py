"""The parameters of an HMM, which are all that its kernels need."""

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from sslspeech.errors import InputError
from sslspeech.fsa.graphs.context import MAX_PHONES, ContextTree
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.mixtures import TiedMixtures


class HmmParameters(nn.Module):
    """A tree of tied states, their mixtures, and their `stay_logits`."""

    def __init__(self, tree: ContextTree, mixtures: TiedMixtures) -> None:
        super().__init__()
        self.tree, self.mixtures = tree, mixtures
        self.stay_logits = nn.Parameter(mixtures.weight_logits.new_ones(mixtures.pdfs))

    @classmethod
    def random(
        cls,
        phones: int,
        dimension: int,
        states: int = 3,
        components: int = 1,
        seed: int | None = None,
    ) -> Self:
        """Return phones without context, with unit variances and standard normal means.

        Without a `seed`, the means follow `torch.manual_seed`.
        """
        if min(phones, dimension, states, components) < 1 or phones > MAX_PHONES:
            raise InputError(f"an HMM's sizes must be from 1, with up to {MAX_PHONES} phones")
        tree = ContextTree.independent(np.full(phones, states))
        gaussians = Gaussians(tree.pdfs * components, dimension)
        gaussians.draw_means(seed)
        return cls(tree, TiedMixtures(gaussians, [components] * tree.pdfs, np.arange(tree.pdfs)))

    @property
    def device(self) -> torch.device:
        """Where the parameters are."""
        return self.stay_logits.device

    @property
    def states(self) -> int:
        """The number of tied states."""
        return self.mixtures.pdfs

    def log_transitions(self) -> Tensor:
        """[P, 2]: the log-probability of staying, and that of leaving, which is paid on entry."""
        return nn.functional.logsigmoid(torch.stack([self.stay_logits, -self.stay_logits], 1))
