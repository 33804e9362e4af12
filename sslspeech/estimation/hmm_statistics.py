"""From posteriors over an HMM's states to its statistics, and from those to new parameters."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.estimation import updates
from sslspeech.estimation.accumulation import RunningSums
from sslspeech.estimation.splitting import split_gaussians
from sslspeech.estimation.statistics import Accumulators, Statistics
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.models.posterior_sharing import MIN_POSTERIOR, Posteriors, gaussian_posteriors
from sslspeech.runtime.ragged import group_sum

MIN_WEIGHT_COUNT = 1e-3
FRAMES_PER_GAUSSIAN = 20  # A codebook does not grow beyond this.
ALLOCATION_POWER = 0.3


@dataclass(frozen=True)
class HmmStatistics:
    """Those of the Gaussians, the mixture weights [W], and the transitions [P, stay or enter]."""

    gaussians: Statistics
    weights: Tensor
    transitions: Tensor


class HmmAccumulator:
    """Sums the statistics of batches under one fixed model."""

    def __init__(self, model: HmmScorer) -> None:
        self.model, self._sums = model, RunningSums(model.scorer)
        self._weights = torch.zeros_like(model.hmm.mixtures.weight_logits)
        self._transitions = self._weights.new_zeros(2 * model.hmm.mixtures.pdfs)

    def add(
        self, frames: Tensor, posteriors: Posteriors, with_natural_sums: bool = False
    ) -> Tensor:
        """Add frames [B, T, D]. Returns each frame's `natural_sums` [B, T, K], if asked."""
        expanded = self.model.scorer.expand(frames.flatten(0, 1))
        posteriors = posteriors.to(frames.device)
        shared = gaussian_posteriors(self.model, expanded, posteriors, with_natural_sums)
        self._sums.add_sums(shared.sums, shared.log_likelihoods)
        self._weights += shared.counts
        self._transitions += shared.transitions
        if not with_natural_sums:
            return shared.natural_sums
        by_frame = group_sum(shared.natural_sums, posteriors.rows, len(expanded))
        return by_frame.view(*frames.shape[:2], -1)

    def statistics(self) -> HmmStatistics:
        """Everything added so far."""
        return HmmStatistics(self._sums.statistics(), self._weights, self._transitions.view(-1, 2))


@torch.no_grad()
def accumulate_states(
    hmm: HMM,
    frames: Tensor,
    numerator: Tensor | None = None,
    denominator: Tensor | None = None,
    unlabeled: Tensor | None = None,
) -> Accumulators:
    """Return the statistics of an HMM's mixtures, given posteriors of its states at each frame.

    The results of several batches add up with `+`. `Objective.update` then takes the EM or EBW step
    on `hmm.mixtures`. Each `log_likelihood` is that of the frames, weighted by the posteriors.

    Args:
        hmm: The model whose Gaussians share each posterior.
        frames: Padded utterances [B, T, D], on the model's device.
        numerator: Posteriors [B, T, states] under the transcripts, which are zero on padding.
            `forward_backward` gives such posteriors.
        denominator: The same under all competing paths, for MMI.
        unlabeled: The same for speech without a transcript.

    Raises:
        InputError: If the shapes do not fit the model.

    Examples:
        >>> hmm = sslspeech.HMM.random(phones=2, dimension=3, states=1)
        >>> frames, lengths = torch.randn(1, 50, 3), torch.tensor([50])
        >>> graphs = [hmm.graph([0, 1])]
        >>> before, posteriors = sslspeech.forward_backward(hmm.emissions(frames), lengths, graphs)
        >>> statistics = sslspeech.accumulate_states(hmm, frames, posteriors)
        >>> _ = sslspeech.Objective("mle").update(hmm.mixtures, statistics)
        >>> after, _ = sslspeech.forward_backward(hmm.emissions(frames), lengths, graphs)
        >>> bool(after > before)
        True
    """
    hmm.check_frames(frames)
    scorer, shape, parts = HmmScorer(hmm), (*frames.shape[:2], hmm.states), []
    for posteriors in (numerator, denominator, unlabeled):
        accumulator = HmmAccumulator(scorer)
        if posteriors is not None:
            if posteriors.shape != shape:
                raise InputError(f"posteriors must be {list(shape)}, not {list(posteriors.shape)}")
            by_row = posteriors.flatten(0, 1)
            rows, states = torch.nonzero(by_row > MIN_POSTERIOR).unbind(1)
            likely = Posteriors(rows, 2 * states, by_row[rows, states].float())
            accumulator.add(frames.detach().float(), likely)
        parts.append(accumulator.statistics())
    first, second, third = (part.gaussians for part in parts)
    return Accumulators(first, second, third, torch.stack([part.weights for part in parts]))


@torch.no_grad()
def reestimate(hmm: HMM, statistics: HmmStatistics) -> updates.Estimate:
    """The EM update, in place. A state that was never visited keeps its Gaussians."""
    mixtures = hmm.mixtures
    estimate = updates.maximize(mixtures.gaussians, statistics.gaussians)
    mixtures.gaussians.assign(estimate.means, estimate.covariances)
    weights = updates.shares(mixtures, statistics.weights + MIN_WEIGHT_COUNT)
    mixtures.weight_logits.copy_(weights.log())
    stays, entries = (statistics.transitions + 1).log().unbind(1)
    hmm.stay_logits.copy_(stays - entries)
    return estimate


@torch.no_grad()
def mix_up(hmm: HMM, occupancy: Tensor, total: int, generator: torch.Generator) -> None:
    """Split toward `total` Gaussians, shared among the codebooks by a root of their occupancy."""
    old = hmm.mixtures
    frames = np.add.reduceat(occupancy.cpu().numpy(), np.cumsum([0, *old.sizes[:-1]]))
    shares, most = frames**ALLOCATION_POWER, np.maximum(1, frames // FRAMES_PER_GAUSSIAN)
    wanted = np.minimum(np.round(total * shares / shares.sum()), most).astype(int).tolist()
    split = split_gaussians(old.gaussians, occupancy, old.sizes, wanted, generator)

    new = TiedMixtures(split.gaussians, split.sizes, old.codebooks)
    shift = torch.from_numpy(old.layout.first_weights - old.layout.first_gaussians).to(hmm.device)
    inherited = old.log_weights()[shift[new.owners] + split.sources[new.members]]
    new.weight_logits.copy_(inherited + split.log_shares[new.members])
    hmm.mixtures = new
