"""Scoring a choice of settings on labeled rows that its training did not see."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.estimation.ascent import Fitter
from sslspeech.estimation.initialization import Structure, initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime.threads import one_thread

FOLDS = 5
# Cross-validation stops at the fold that brings this many rows; more would only cost time.
ENOUGH_HELD_OUT = 1500
# Trials see at most this many unlabeled rows, with α raised to keep their total weight.
MAX_UNLABELED = 20_000
# Below so many rows times features times classes, a trial's operations are too small for threads.
WORTH_THREADS = 2_000_000
TEMPERATURES = tuple(2 ** (step / 4) for step in range(-4, 33))


@dataclass(frozen=True)
class Trial:
    """How one choice of settings did on held-out rows.

    Attributes:
        accuracy: In percent.
        brier: Mean squared error of the class probabilities; lower is better. It ranks trials,
            because on a few hundred rows it is far less noisy than accuracy.
        temperature: Divides the log-probabilities to give that least error.
        predictions: The class given to each of the validator's `held_out_labels`.
    """

    structure: Structure
    objective: Objective
    accuracy: float
    brier: float
    temperature: float
    predictions: Tensor


class Validator:
    """A runner of trials, on the development rows or else by stratified cross-validation."""

    def __init__(self, data: TrainingSet, fitter: Fitter, seed: int) -> None:
        self.data = data
        self.fitter = fitter
        self.seed = seed
        self.trials: dict[tuple[Structure, Objective], Trial] = {}
        self._starts: dict[Structure, list[GMMBank]] = {}
        generator = torch.Generator().manual_seed(seed)
        sample = torch.randperm(len(data.unlabeled), generator=generator)[:MAX_UNLABELED]
        self._alpha_scale = max(1.0, len(data.unlabeled) / MAX_UNLABELED)
        data = replace(data, unlabeled=data.unlabeled[sample.sort().values])
        self._folds = (
            [(data, data.development)] if data.development else _stratified_folds(data, generator)
        )
        values = data.labeled.features.numel() + data.unlabeled.numel()
        self._threads = one_thread if values * data.classes < WORTH_THREADS else nullcontext

    @property
    def is_possible(self) -> bool:
        """Whether any rows can be held out. False when no class has a labeled row to spare."""
        return bool(self._folds)

    @property
    def held_out_labels(self) -> Tensor:
        """The true classes of the rows that trials are scored on."""
        return torch.cat([rows.labels.cpu() for _, rows in self._folds])

    def run(self, structure: Structure, objective: Objective) -> Trial:
        """Return the trial of these settings. It trains only if they were not tried before."""
        if (structure, objective) not in self.trials:
            with self._threads():
                figures = _score(self._log_posteriors(structure, objective), self.held_out_labels)
            self.trials[structure, objective] = Trial(structure, objective, *figures)
        return self.trials[structure, objective]

    def _log_posteriors(self, structure: Structure, objective: Objective) -> Tensor:
        if structure not in self._starts:
            starts = [initialize(fold, structure, self.seed) for fold, _ in self._folds]
            self._starts = {structure: starts}
        scaled = objective.with_alpha(objective.alpha * self._alpha_scale)
        scores = []
        for start, (fold, rows) in zip(self._starts[structure], self._folds, strict=True):
            unlabeled = fold.unlabeled if objective.weights.unlabeled else fold.unlabeled[:0]
            needed = TrainingSet(fold.classes, fold.labeled, unlabeled, targets=rows.features)
            bank = self.fitter(start, scaled, needed).bank
            scores.append(bank.log_posteriors(rows.features).cpu())
        return torch.cat(scores)


def _stratified_folds(
    data: TrainingSet, generator: torch.Generator
) -> list[tuple[TrainingSet, LabeledRows]]:
    """Return stratified folds of the labeled rows, each as what to train on and what to score."""
    labeled = data.labeled
    labels = labeled.labels.cpu()
    shuffled = torch.randperm(len(labels), generator=generator)
    folds = torch.empty_like(labels)
    by_class = shuffled[labels[shuffled].argsort(stable=True)]
    folds[by_class] = torch.arange(len(labels)) % FOLDS
    folds[torch.bincount(labels)[labels] == 1] = -1  # A class's only row is never held out.
    sets = []
    held_out = 0
    for fold in range(FOLDS):
        held = (folds == fold).to(labeled.labels.device)
        if held.any() and held_out < ENOUGH_HELD_OUT:
            sets.append((replace(data, labeled=labeled[~held]), labeled[held]))
            held_out += int(held.sum())
    return sets


def _score(log_posteriors: Tensor, labels: Tensor) -> tuple[float, float, float, Tensor]:
    """Return accuracy, least Brier score over `TEMPERATURES`, its temperature, and predictions."""
    truth = torch.nn.functional.one_hot(labels, log_posteriors.shape[1])
    # Smoothed by Laplace's rule, so that a perfect score on few rows does not claim certainty.
    doubt = 1 / (len(labels) + 2)
    truth = (1 - doubt) * truth + doubt / truth.shape[1]
    brier, temperature = min(
        (float(((log_posteriors / t).softmax(1) - truth).square().sum(1).mean()), t)
        for t in TEMPERATURES
    )
    predictions = log_posteriors.argmax(1)
    return 100 * float((predictions == labels).double().mean()), brier, temperature, predictions
