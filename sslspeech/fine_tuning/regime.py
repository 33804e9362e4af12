"""The Lightning module that fine-tunes an encoder."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from sslspeech.estimation.objectives import Objective
from sslspeech.features.batches import FeatureSet
from sslspeech.fine_tuning.batches import (
    DevelopmentBatches,
    EncodedUtterance,
    Targets,
    TrainingBatch,
    TrainingBatches,
    TrainingSpeech,
)
from sslspeech.fine_tuning.config import FineTuning
from sslspeech.fine_tuning.frozen_states import FrozenStates
from sslspeech.fine_tuning.tunable import TunableEncoder
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.models.paths import mmi_loss
from sslspeech.models.scorers import SpeechToScore, StateScorer
from sslspeech.recognition import scoring
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import send
from sslspeech.training.gradient_regime import EpochSteps, GradientRegime

log = logging.getLogger(__name__)

# The peak learning rate is this over the encoder's width: 4e-4 for whisper-base.
RATE_TIMES_WIDTH = 0.2048
LOW_RANK_RATE_FACTOR = 5
HEAD_RATE_FACTOR = 10
WEIGHT_DECAY = 0.01
HISTORY = ("cross_entropy", "mmi", "development_error", "development_cer")


class GivenEmissions(StateScorer):
    """Looks up emissions [T, tied states] that were computed before, by utterance id."""

    def __init__(self, by_id: dict[str, Tensor]) -> None:
        super().__init__()
        self.by_id = by_id

    def emissions(self, speech: SpeechToScore) -> Tensor:
        return pad_sequence([self.by_id[u.id] for u in speech.static.utterances], batch_first=True)


class EncoderTraining(GradientRegime):
    """Minimizes cross-entropy and lattice-free MMI. After each epoch it recognizes held-out speech.

    It logs the `HISTORY`: the two losses for a frame of the transcribed speech, and the percentage
    of wrong tokens and characters.

    Args:
        recognizer: Gives the tied states, and the search for the development speech.
        kinds: The transcribed speech, and then any that a teacher transcribed.
        objective: Without a denominator, the loss is cross-entropy alone.
        epochs: Into which the `steps` are divided.
    """

    def __init__(
        self,
        model: TunableEncoder,
        recognizer: Recognizer,
        kinds: Sequence[TrainingSpeech],
        development: FeatureSet,
        settings: FineTuning,
        objective: Objective,
        steps: int,
        epochs: int,
        seed: int,
    ) -> None:
        super().__init__(divides_batches=True)
        self._epoch_steps = math.ceil(steps / epochs)
        self.steps = self._epoch_steps * epochs
        self.model, self.recognizer, self.settings = model, recognizer, settings
        self.kinds, self.development, self.seed = kinds, development, seed
        self.objective = objective
        hmm = recognizer.acoustic.hmm
        self._frozen = FrozenStates(model.front_end, model.frozen_layers, hmm.device)
        self._transitions = hmm.log_transitions().detach().float()
        # Each kind of speech has its own denominator, so that α changes nothing but a weight.
        order, uses_mmi = settings.denominator_order, bool(objective.weights.denominator)
        self._ngrams = [kind.phone_ngram(order) if uses_mmi else None for kind in kinds]
        self._denominators = [expand(x.graph(), hmm.tree) if x else None for x in self._ngrams]
        self.history: dict[str, list[float]] = {name: [] for name in HISTORY}
        self._sums = torch.zeros(3, device=hmm.device)  # Of the two losses, and of their frames.
        self._counts = torch.zeros(2, 2)  # Errors and sizes, of tokens and of characters.

    def inputs(self) -> object:
        speech = [
            [x.speech.signature(), x.speech.alignments, x.weight, dict(x.confidences)]
            for x in self.kinds
        ]
        encoder = self.model.front_end.encoder.file_name
        return [speech, self.recognizer.acoustic.hmm.tree, encoder, self.steps, self.seed]

    def state(self) -> dict[str, Any]:
        return {"model": self.model.trained_state(), "history": self.history}

    def restore(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"], strict=False)
        self.history = {name: list(values) for name, values in state["history"].items()}

    def configure_optimizers(self) -> Any:
        head, settings = self.model.head, self.settings
        usual = RATE_TIMES_WIDTH / len(head.mean) * (LOW_RANK_RATE_FACTOR if settings.rank else 1)
        rate = usual if settings.learning_rate is None else settings.learning_rate
        head_rate = rate * HEAD_RATE_FACTOR / (LOW_RANK_RATE_FACTOR if settings.rank else 1)
        groups = [
            {"params": [x for x in self.model.network.parameters() if x.requires_grad], "lr": rate},
            {"params": list(head.parameters()), "lr": head_rate},
        ]
        return self.scheduled(self.adamw(groups, WEIGHT_DECAY))

    def train_dataloader(self) -> DataLoader[TrainingBatch]:
        batches = TrainingBatches(
            self.kinds,
            self.steps,
            self.settings.batch_seconds,
            self._frozen,
            self.settings.augmentation,
            self.recognizer.acoustic.hmm.tree,
            self._ngrams,
            self.seed,
        )
        return DataLoader(
            batches, None, sampler=EpochSteps(self._epoch_steps), collate_fn=_as_it_is
        )

    def val_dataloader(self) -> Any:
        if not self.development.utterances:
            return []
        batches = DevelopmentBatches(self.development, self._frozen, self.settings.batch_seconds)
        return DataLoader(batches, batch_size=None, collate_fn=_as_it_is)

    def training_step(self, batch: TrainingBatch, _: int) -> Tensor:
        self.batches_taken = batch.number + 1
        loss = 0 * self.model.head.bias.sum()
        parts = zip(self.kinds, self._denominators, batch.parts, strict=True)
        for kind, denominator, (encoded, targets) in parts:
            if not encoded:
                continue
            cross_entropy, mmi = self._losses(encoded, targets, denominator)
            share = self.settings.cross_entropy if denominator else 1.0
            # Dividing by the scale gives MMI's gradient the size of cross-entropy's.
            loss = loss + kind.weight * (share * cross_entropy - mmi / self.settings.acoustic_scale)
            if kind is self.kinds[0]:
                frames = cross_entropy.new_full((), sum(len(x.states) for x in targets))
                self._sums += torch.stack([cross_entropy, mmi, frames]).detach()
        usual_frames = self.settings.batch_seconds * self.model.front_end.frame_rate
        loss = loss * ranks.world().size / usual_frames
        self.log("loss", loss.detach(), batch_size=1, prog_bar=True)
        return loss

    def on_train_epoch_end(self) -> None:
        cross_entropy, mmi, frames = ranks.all_reduce(self._sums).tolist()
        self._sums = torch.zeros_like(self._sums)
        self._record("cross_entropy", cross_entropy / frames)
        if self._denominators[0]:
            self._record("mmi", mmi / frames)
        latest = ", ".join(f"{name} {x[-1]:.3f}" for name, x in self.history.items() if x)
        log.info("step %d of %d: %s", self.batches_taken, self.steps, latest)

    def validation_step(self, batch: list[EncodedUtterance], _: int) -> None:
        if not batch:
            return
        features = self.development.subset([x.utterance for x in batch])
        emissions = self._log_posteriors(batch) - self.model.head.log_priors
        given = {
            x.utterance.id: self.settings.encoder_weight * own[: features.lengths[x.utterance.id]]
            for x, own in zip(batch, emissions, strict=True)
        }
        acoustic = replace(self.recognizer.acoustic, scorer=GivenEmissions(given), rescorer=None)
        decoder = replace(self.recognizer, acoustic=acoustic).decoder()
        with ranks.alone(), torch.autocast(self.device.type, enabled=False):
            texts = {u.id: lattice.words() for u, lattice in decoder.adapted(features, None)}
        scores = scoring.scored(self.recognizer, features, texts).scores
        self._counts += torch.tensor([scores.count("wer"), scores.count("cer")])

    def on_validation_epoch_end(self) -> None:
        (errors, tokens), (wrong_characters, characters) = ranks.all_reduce(self._counts).tolist()
        self._counts = torch.zeros(2, 2)
        self._record("development_error", 100 * errors / max(1, tokens))
        if self.recognizer.unit == "words":
            self._record("development_cer", 100 * wrong_characters / max(1, characters))

    def _record(self, name: str, value: float) -> None:
        self.history[name].append(value)
        self.log(name, value, batch_size=1)

    def _log_posteriors(self, encoded: Sequence[EncodedUtterance]) -> Tensor:
        """Return [B, T, tied states], with each utterance's chunks joined."""
        states = [chunk for x in encoded for chunk in x.states]
        chunks = iter(self.model(states, [seed for x in encoded for seed in x.seeds]))
        utterances = []
        for x in encoded:
            pairs = zip(islice(chunks, len(x.rows)), x.rows, strict=True)
            utterances.append(torch.cat([chunk[send(rows, self.device)] for chunk, rows in pairs]))
        return pad_sequence(utterances, batch_first=True)

    def _losses(
        self,
        encoded: Sequence[EncodedUtterance],
        targets: Sequence[Targets],
        denominator: HmmGraph | None,
    ) -> tuple[Tensor, Tensor]:
        """Return a group's cross-entropy and its MMI objective, each summed over the frames."""
        log_posteriors = self._log_posteriors(encoded)
        states = send(pad_sequence([x.states for x in targets], batch_first=True), self.device)
        weights = send(pad_sequence([x.weights for x in targets], batch_first=True), self.device)
        cross_entropy = -(log_posteriors.gather(2, states[..., None])[..., 0] * weights).sum()
        if not denominator:
            return cross_entropy, torch.zeros_like(cross_entropy)
        lengths = torch.tensor([len(x.states) for x in targets])
        losses = mmi_loss(
            log_posteriors - self.model.head.log_priors,
            lengths,
            [x.numerator for x in targets if x.numerator],
            denominator,
            scale=self.settings.acoustic_scale,
            transitions=self._transitions,
            margins=self._margins(states),
        )
        mean_weights = weights.sum(1) / send(lengths, self.device)
        return cross_entropy, -(losses.float() * mean_weights).sum()

    def _margins(self, aligned_states: Tensor) -> Tensor | None:
        """Return what the objective adds to each state's score in the denominator, if anything."""
        if not self.objective.has_margins:
            return None
        phones = send(self.recognizer.acoustic.hmm.tree.phone_of_pdfs, self.device)
        return self.objective.margins((phones[aligned_states][..., None] == phones).float())


def _as_it_is(batch: Any) -> Any:
    """Keep the loader from turning a batch's records into tensors."""
    return batch
