"""Callbacks that follow a training: its errors on development speech, and its history."""

import logging
import sys
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.models.scorers import SpeechToScore, StateScorer
from sslspeech.recognition import scoring
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.training.batches import Batches
from sslspeech.runtime import ranks
from sslspeech.runtime.progress import Forecast

log = logging.getLogger(__name__)

HISTORY = ("cross_entropy", "mmi", "smbr", "development_error", "development_cer")


class GivenEmissions(StateScorer):
    """Looks up emissions [T, tied states] that were computed before, by utterance id."""

    def __init__(self, by_id: dict[str, Tensor]) -> None:
        super().__init__()
        self.by_id = by_id

    def emissions(self, speech: SpeechToScore) -> Tensor:
        return pad_sequence([self.by_id[u.id] for u in speech.static.utterances], batch_first=True)


class DevelopmentErrors(Callback):
    """Recognizes held-out speech with the network alone, and logs its wrong tokens and characters.

    Args:
        weight: That of the network's scores in the search.
    """

    def __init__(
        self, recognizer: Recognizer, network: nn.Module, speech: Batches, weight: float
    ) -> None:
        self._recognizer, self._network = recognizer, network
        self._speech, self._weight = speech, weight

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        counts = torch.zeros(2, 2)  # Errors and sizes, of tokens and of characters.
        for index in ranks.share(range(len(self._speech))):
            with ranks.alone():
                counts += self._counts(index, module.device)
        (errors, tokens), (wrong_characters, characters) = ranks.all_reduce(counts).tolist()
        rates = {"development_error": 100 * errors / max(1, tokens)}
        if self._recognizer.unit == "words":
            rates["development_cer"] = 100 * wrong_characters / max(1, characters)
        module.log_dict(rates, sync_dist=True)

    def _counts(self, index: int, device: torch.device) -> Tensor:
        recognizer, batch = self._recognizer, self._speech[index].to(device)
        emissions = self._weight * self._network(batch.features, batch.lengths).float()
        unpadded = (own[:n] for own, n in zip(emissions, batch.lengths.tolist(), strict=True))
        scorer = GivenEmissions(dict(zip(batch.ids, unpadded, strict=True)))
        acoustic = replace(recognizer.acoustic, scorer=scorer, rescorer=None)
        utterances = [u for u in self._speech.utterances if u.id in scorer.by_id]
        features = self._speech.speech.features.subset(utterances)
        lattices = replace(recognizer, acoustic=acoustic).decoder().adapted(features, None)
        texts = {utterance.id: lattice.words() for utterance, lattice in lattices}
        scores = scoring.scored(recognizer, features, texts).scores
        return torch.tensor([scores.count("wer"), scores.count("cer")])


class History(Callback):
    """Keeps, by epoch, those of the `HISTORY` that are logged. It also forecasts the time."""

    def __init__(self, level: int) -> None:
        self.curves: dict[str, list[float]] = {name: [] for name in HISTORY}
        self._level = level

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        epochs = (trainer.max_epochs or 1) - trainer.current_epoch
        steps = min(sys.maxsize, epochs * trainer.num_training_batches)  # It may be infinite.
        self._forecast, self._done = Forecast("Training", int(steps)), 0

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._done += 1
        self._forecast.note(self._done)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        latest = {name: float(metrics[name]) for name in HISTORY if name in metrics}
        for name, value in latest.items():
            self.curves[name].append(value)
        figures = ", ".join(f"{name} {value:.3f}" for name, value in latest.items())
        epoch = trainer.current_epoch + 1
        log.log(self._level, "epoch %d of %d: %s", epoch, trainer.max_epochs, figures)

    def state_dict(self) -> dict[str, list[float]]:
        return self.curves

    def load_state_dict(self, state_dict: dict[str, list[float]]) -> None:
        self.curves |= state_dict
