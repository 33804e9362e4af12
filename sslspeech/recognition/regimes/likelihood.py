"""The regimes that train an HMM on transcribed speech, one iteration per epoch."""

from dataclasses import astuple, dataclass, field
from typing import Any

import torch
from torch import Tensor

from sslspeech.estimation import adaptation
from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, StopReason
from sslspeech.estimation.hmm_statistics import HmmAccumulator, mix_up, reestimate
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet, SpeechBatch
from sslspeech.features.device_batches import filling, within_memory
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.context import NOISE
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.runtime import ranks
from sslspeech.training.regime import PassRegime

# Shares of a stage's iterations.
GROWING = 0.7
TRANSFORM_AT = (0.1, 0.2, 0.3, 0.6)
REALIGN_AT = (0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class Schedule:
    """What happens when, in a stage.

    Attributes:
        gaussians: The number to reach by splitting.
        baum_welch: The share of the iterations, from the first, that sum over all paths.
        from_flat: Alignments start from nothing, so every iteration renews them.
        realign_at: Shares of the iterations; 1 leaves the speech aligned by the result.
    """

    gaussians: int
    baum_welch: float = 0.0
    from_flat: bool = False
    tolerance: float = DEFAULT_TOLERANCE
    seed: int = 0
    realign_at: tuple[float, ...] = REALIGN_AT


@dataclass
class StageHistory:
    """How a stage went: the log-likelihood per frame before each update, and the last update."""

    log_likelihoods: list[float] = field(default_factory=list)
    ending: StopReason = StopReason.ITERATION_LIMIT
    floored: int = 0
    starved: int = 0
    unvisited: int = 0

    def describe(self) -> str:
        """One line for the log."""
        counts = {"variances floored": self.floored, "starved Gaussians": self.starved}
        counts["unvisited states left as they were"] = self.unvisited
        notes = "".join(f"; {count} {what}" for what, count in counts.items() if count)
        return f"{self.ending.value} after {len(self.log_likelihoods)} iterations{notes}"


class HmmTraining(PassRegime):
    """Maximum likelihood by Baum-Welch or Viterbi training, with mixture splitting.

    It changes `hmm` in place, and the alignments of `speech`.

    Args:
        transforms: Each speaker's fMLLR transform, if the model is to be speaker-adapted.
    """

    def __init__(
        self,
        hmm: HMM,
        speech: TranscribedSpeech,
        projection: Projection,
        schedule: Schedule,
        transforms: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.hmm, self.speech, self.schedule = hmm, speech, schedule
        self.projection, self.transforms, self.history = projection, transforms, StageHistory()
        self._generator = torch.Generator().manual_seed(schedule.seed)
        self._first_size = hmm.mixtures.gaussians.count
        self._log_determinant = 0.0

    def improve_features(self) -> None:
        """Called at a few early iterations, for subclasses that also estimate a transform."""

    def batches(self) -> FeatureSet:
        return filling(self.speech.features, self.trainer.strategy.root_device)

    def inputs(self) -> object:
        return [self.speech.signature(), self.schedule, self.hmm.tree]

    def state(self) -> dict[str, Any]:
        return {
            "hmm": self.hmm.arrays(),
            "features": (self.projection.matrix, self.transforms, self._log_determinant),
            "alignments": self.speech.alignments,
            "course": astuple(self.history),
            "generator": self._generator.get_state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        hmm, (matrix, self.transforms, self._log_determinant) = self.hmm, state["features"]
        saved = HMM.from_arrays(hmm.tree, hmm.mixtures.gaussians.constraints, state["hmm"])
        hmm.mixtures, hmm.stay_logits = saved.to(hmm.device).mixtures, saved.stay_logits
        self.projection = Projection(self.projection.context, matrix)
        self.speech.alignments, self.history = state["alignments"], StageHistory(*state["course"])
        self._generator.set_state(state["generator"])

    def on_train_epoch_start(self) -> None:
        schedule, epoch = self.schedule, self.current_epoch
        self._summing = epoch < schedule.baum_welch * self._epochs
        self._realigning = schedule.from_flat or self._is_at(schedule.realign_at)
        if epoch and self._is_at(TRANSFORM_AT) and not schedule.from_flat:
            self.improve_features()
        self._accumulator = HmmAccumulator(HmmScorer(self.hmm))
        self._total = self.hmm.stay_logits.new_zeros(())

    def add(self, batch: SpeechBatch) -> None:
        within_memory(self._add, batch, self.device)

    def _add(self, batch: SpeechBatch) -> None:
        model = self._accumulator.model
        batch = batch.to(self.device).projected(self.projection, self.transforms)
        if self._summing:
            posteriors, total = self.speech.expected(model, batch)
            self._accumulator.add(batch.frames, posteriors)
            self._total += total
            return
        if self._realigning:
            posteriors = self.speech.align(model, batch)
        else:
            posteriors = self.speech.aligned(batch, self.hmm.tree)
        self._accumulator.add(batch.frames, posteriors)

    def on_train_epoch_end(self) -> None:
        self.log("log_likelihood", self.history.log_likelihoods[-1], prog_bar=True)

    def on_train_end(self) -> None:
        if 1 in self.schedule.realign_at:
            self.speech.align_all(self.hmm, self.projection, self.transforms)

    @property
    def _epochs(self) -> int:
        return self.trainer.max_epochs or 1

    def _is_at(self, shares: tuple[float, ...]) -> bool:
        return self.current_epoch in {round(share * self._epochs) for share in shares}

    @torch.no_grad()
    def step(self) -> None:
        if self._realigning and not self._summing:
            self.speech.pool()
        own, history, schedule = self._accumulator.statistics(), self.history, self.schedule
        statistics, summed = ranks.all_reduce((own, self._total))
        along_paths = (statistics.transitions * self.hmm.log_transitions()).sum()
        total = summed if self._summing else statistics.gaussians.log_likelihood + along_paths
        per_frame = float(total / statistics.transitions.sum())
        history.log_likelihoods.append(per_frame + self._log_determinant)
        estimate = reestimate(self.hmm, statistics)
        history.floored, history.starved = int(estimate.floored), int(estimate.starved)
        unvisited = statistics.transitions.sum(1).cpu().numpy() == 0
        history.unvisited = int(unvisited[self.hmm.tree.phone_of_pdfs != NOISE].sum())

        # From a flat start, single Gaussians first find the phones.
        first, last = 0.2 * self._epochs * schedule.from_flat, GROWING * self._epochs
        done = self.current_epoch + 1
        if schedule.gaussians > self._first_size and first < done < min(last + 1, self._epochs):
            progress = min(1.0, (done - first) / (last - first))
            target = self._first_size * (schedule.gaussians / self._first_size) ** progress
            mix_up(self.hmm, statistics.gaussians.occupancy, round(target), self._generator)
        elif done > last + 2:
            gain = history.log_likelihoods[-1] - history.log_likelihoods[-2]
            if gain < schedule.tolerance:
                converged = gain > -schedule.tolerance
                history.ending = StopReason.CONVERGED if converged else StopReason.OBJECTIVE_FELL
                self.trainer.should_stop = True


class MlltTraining(HmmTraining):
    """Also rotates the projection, so that diagonal covariances fit better."""

    def improve_features(self) -> None:
        rotation = adaptation.estimate_mllt(self.hmm, self.speech, self.projection)
        self.projection = self.projection.then(rotation)
        self._log_determinant += float(torch.linalg.slogdet(rotation[:, :-1]).logabsdet)


class SpeakerAdaptiveTraining(HmmTraining):
    """Also fits each speaker's fMLLR transform, so that the model need not cover speakers."""

    def on_train_start(self) -> None:
        self._update_log_determinant()

    def improve_features(self) -> None:
        assert self.transforms is not None
        self.transforms = adaptation.estimate_fmllr(
            self.hmm, self.speech, self.projection, self.transforms
        )
        self._update_log_determinant()

    def _update_log_determinant(self) -> None:
        assert self.transforms is not None
        features = self.speech.features
        log_determinants = torch.linalg.slogdet(self.transforms[:, :, :-1]).logabsdet.tolist()
        frames = [
            (features.lengths[u.id], features.speaker_index[u.speaker]) for u in features.utterances
        ]
        self._log_determinant = sum(n * log_determinants[s] for n, s in frames) / sum(
            n for n, _ in frames
        )
