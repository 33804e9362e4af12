"""A context-dependent GMM-HMM."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.context import PLACES, ContextTree, windows_of
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import PhoneGraph
from sslspeech.models import score_gradient
from sslspeech.models.checks import require_tensors, with_nan
from sslspeech.models.gaussians import Constraints, Gaussians
from sslspeech.models.hmm_parameters import HmmParameters
from sslspeech.models.hmm_scorer import SCORING, pdf_table, with_transitions
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.models.storage import with_prefix
from sslspeech.runtime.devices import send


class HMM(HmmParameters):
    """Left-to-right phone models whose states are tied by `tree`, differentiable throughout.

    Attributes:
        stay_logits: [P], the log-odds of staying in each tied state for another frame.
    """

    @classmethod
    def from_data(
        cls,
        frames: Tensor,
        lengths: Tensor,
        transcripts: Sequence[Sequence[int]],
        phones: int,
        states: int = 3,
        components: int = 1,
    ) -> "HMM":
        """Return a flat start, for which each utterance is divided equally among its states.

        Args:
            frames: Padded utterances, [B, T, D], in any units. The model is on their device.
            lengths: Their numbers of frames, [B].
            transcripts: The phones of each, from 0.
            phones: The number of phones, which may include some that no transcript has.

        Raises:
            InputError: If the sizes disagree, or a frame is not finite.
        """
        require_tensors(frames=frames, lengths=lengths)
        hmm = cls.random(phones, frames.shape[-1], states, components, seed=0)
        hmm.check_frames(frames)
        trellis.check_lengths(lengths, frames)
        if len(transcripts) != len(frames):
            raise InputError(f"a batch of {len(frames)} needs as many transcripts")
        rows, pdfs = [], []
        for utterance, length, said in zip(frames, lengths.tolist(), transcripts, strict=True):
            passed, _ = hmm._states_of(said)
            rows.append(utterance[:length])
            pdfs.append(passed[torch.arange(length) * len(passed) // length])
        sizes = hmm.mixtures.sizes
        gaussians = Gaussians.of_groups(torch.cat(rows), torch.cat(pdfs).to(frames.device), sizes)
        return cls(hmm.tree, TiedMixtures(gaussians, sizes, hmm.mixtures.codebooks))

    def graph(self, phones: Sequence[int] | None = None) -> HmmGraph:
        """The paths through these phones in order; by default, through any, each as likely."""
        if phones is None:
            return expand(PhoneGraph.of_any(len(self.tree.sizes)), self.tree)
        self._check_phones(phones)
        return expand(PhoneGraph.of_sequence(phones), self.tree)

    @property
    def state_phones(self) -> Tensor:
        """The phone of each tied state, [states] on the CPU."""
        return torch.tensor(self.tree.phone_of_pdfs, dtype=torch.long)

    def copy(self) -> "HMM":
        """Its own parameters on the same tree, so that graphs built for one serve both."""
        return deepcopy(self, {id(self.tree): self.tree})

    def followed_by(self, other: "HMM", tree: ContextTree) -> "HMM":
        """A model of `tree`, whose tied states are these and then `other`'s."""
        first, second = self.mixtures, other.mixtures
        sizes = first.sizes + second.sizes
        gaussians = first.gaussians.select(first.members.new_zeros(sum(sizes)))
        codebooks = np.append(first.codebooks, second.codebooks + len(first.sizes))
        joined = HMM(tree, TiedMixtures(gaussians, sizes, codebooks))
        for whole, *parts in zip(*(x.parameters() for x in (joined, self, other)), strict=True):
            whole.data.copy_(torch.cat([part.to(self.device) for part in parts]))
        return joined

    def arrays(self) -> dict[str, Tensor]:
        """All but its tree and its constraints."""
        layout = {"codebook_sizes": self.mixtures.sizes, "codebooks": self.mixtures.codebooks}
        state = {f"state.{key}": value for key, value in self.state_dict().items()}
        return {key: torch.tensor(value) for key, value in layout.items()} | state

    @classmethod
    def from_arrays(
        cls, tree: ContextTree, constraints: Constraints, arrays: Mapping[str, Tensor]
    ) -> "HMM":
        """The inverse of `arrays`."""
        count, dimension = arrays["state.mixtures.gaussians.means"].shape
        gaussians = Gaussians(count, dimension, "diag", constraints)
        sizes, codebooks = arrays["codebook_sizes"].tolist(), arrays["codebooks"].numpy()
        hmm = cls(tree, TiedMixtures(gaussians, sizes, codebooks))
        hmm.load_state_dict(with_prefix(arrays, "state"))
        return hmm

    def forward(self, frames: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]) -> Tensor:
        """Return each utterance's log-likelihood [B] in float64, summed over its graph's paths.

        It is -inf for an utterance that is too short for its graph. It has a first derivative, also
        under `torch.func.grad`, and refuses a second. It never computes in half precision.

        Args:
            frames: Padded utterances, [B, T, D].
            lengths: Their numbers of frames, [B], each up to T.
            graphs: One for each utterance, from `graph`.

        Raises:
            InputError: If those do not agree in their sizes.
        """
        scores = self._path_scores(frames, lengths, graphs)
        totals = trellis.log_likelihood([graph.fsa for graph in graphs], scores, lengths)
        return with_nan(totals, frames, lengths)

    def log_prob(
        self, frames: Tensor, lengths: Tensor, transcripts: Sequence[Sequence[int]]
    ) -> Tensor:
        """Return each utterance's log-likelihood [B] given its phones, as `forward` does."""
        totals: Tensor = self(frames, lengths, [self.graph(phones) for phones in transcripts])
        return totals

    @torch.no_grad()
    def sample(self, phones: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Draw an utterance of these phones. Returns its frames [T, D] and each one's phone [T]."""
        pdfs, owners = (part.to(self.device) for part in self._states_of(phones))
        stays = torch.distributions.Geometric(logits=-self.stay_logits[pdfs]).sample()
        durations = 1 + stays.long()
        members, owned, absent = self.mixtures.padded(pdfs.repeat_interleave(durations))
        weights = self.mixtures.log_weights().exp()[owned].masked_fill(absent, 0.0)
        drawn = members.gather(1, torch.multinomial(weights, 1))[:, 0]
        return self.mixtures.gaussians.sample(drawn), owners.repeat_interleave(durations)

    def _states_of(self, phones: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the tied states that these phones pass through in order, and the phone of each."""
        self._check_phones(phones)
        table = self.tree.lookup(windows_of(PLACES * np.array(phones, np.int64), self.tree.width))
        pdfs = torch.from_numpy(table[table >= 0])
        return pdfs, self.state_phones[pdfs]

    def _check_phones(self, phones: Sequence[int]) -> None:
        count = len(self.tree.sizes)
        if not len(phones) or not all(0 <= phone < count for phone in phones):
            raise InputError(f"a graph needs at least one phone, each from 0 to {count - 1}")

    @torch.no_grad()
    def align(self, frames: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]) -> Tensor:
        """Each frame's phone on the best path, [B, T] on the CPU; -1 where there is none."""
        scores = self._path_scores(frames, lengths, graphs)
        totals, paths = trellis.viterbi([graph.fsa for graph in graphs], scores, lengths.cpu())
        symbols = [x.symbols[path] for x, path in zip(graphs, paths.cpu().numpy(), strict=True)]
        inside = torch.arange(frames.shape[1]) < lengths.cpu()[:, None]
        phones = torch.from_numpy(np.stack(symbols) // PLACES).long()
        return phones.where(inside & totals.cpu().isfinite()[:, None], -1)

    def emissions(self, frames: Tensor) -> Tensor:
        """Return each tied state's log-density [B, T, states] of frames [B, T, D], with gradients.

        Raises:
            InputError: If the frames have another shape.
        """
        self.check_frames(frames)
        with torch.autocast(frames.device.type, enabled=False):
            rows = frames.to(torch.promote_types(frames.dtype, torch.float32)).flatten(0, 1)
            # A NaN stays in its own frame's densities, and reaches no parameter's gradient.
            is_finite = rows.isfinite().all(1, keepdim=True)
            densities: Tensor = self.mixtures(rows.where(is_finite, 0.0))
        return densities.masked_fill(~is_finite, math.nan).view(*frames.shape[:2], -1)

    def check_frames(self, frames: Tensor) -> None:
        """Raise an `InputError` unless these are padded utterances [B, T, D] for this model."""
        require_tensors(frames=frames)
        dimension = self.mixtures.gaussians.dimension
        if frames.dim() != 3 or frames.shape[2] != dimension:
            raise InputError(f"frames must be [B, T, {dimension}], not {list(frames.shape)}")

    def _path_scores(self, frames: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]) -> Tensor:
        """Check a batch, and return its `label_scores`: by the kernels, unless it is in float64."""
        self.check_frames(frames)
        if isinstance(graphs, HmmGraph) or len(graphs) != len(frames):
            raise InputError(f"a batch of {len(frames)} needs a list of as many graphs")
        require_tensors(lengths=lengths)
        trellis.check_lengths(lengths, frames)
        is_padding = torch.arange(frames.shape[1]) >= lengths.cpu()[:, None]
        frames = frames.masked_fill(send(is_padding, frames.device)[..., None], 0.0)
        if int(pdf_table(graphs).max()) >= self.states:
            raise InputError(f"a graph has more than this model's {self.states} states")
        is_fused = frames.device.type == "cpu" or SCORING.is_fused_on(frames.device)
        if frames.dtype == torch.float64 or not is_fused:
            return self.label_scores(frames, graphs)
        with torch.autocast(frames.device.type, enabled=False):
            return score_gradient.label_scores(self, frames.float(), lengths.long(), graphs)

    def label_scores(self, frames: Tensor, graphs: Sequence[HmmGraph]) -> Tensor:
        """Return the emission plus transition scores of each graph's labels [B, T, C]."""
        pdfs = send(pdf_table(graphs), frames.device)
        # A Gaussian's terms nearly cancel, which half precision cannot bear.
        with torch.autocast(frames.device.type, enabled=False):
            frames = frames.to(torch.promote_types(frames.dtype, torch.float32))
            transitions = self.log_transitions().to(frames.dtype)
            return with_transitions(self.mixtures.chosen(frames, pdfs), transitions, pdfs)
