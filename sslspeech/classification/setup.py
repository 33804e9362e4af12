"""A config, resolved into the things that every classification study needs."""

import logging
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, replace
from functools import cached_property

from sslspeech.classification.config import ClassifierConfig
from sslspeech.classification.cross_validation import Validator
from sslspeech.classification.datasets import ClassifierData, load_classifier_data
from sslspeech.classification.fitter import LightningFitter
from sslspeech.classification.model import Classifier
from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.classification.tuning import TunedModel, development_error, train
from sslspeech.data.tables.splits import Split, make_splits
from sslspeech.estimation.initialization import initialization_notes
from sslspeech.training import logs
from sslspeech.training.results import RunResults

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassifierSetup:
    """The data, its splits, and how to train on them, for one config."""

    config: ClassifierConfig
    source: ClassifierData
    recipe: ClassifierRecipe
    fitter: LightningFitter

    @classmethod
    def from_config(cls, config: ClassifierConfig) -> "ClassifierSetup":
        """Return the setup of `config`. The trainer's arguments are checked before data is read."""
        recipe = ClassifierRecipe.of(config.model, config.objective)
        update = config.update
        fitter = LightningFitter(
            config.trainer_arguments(),
            update.batch_size,
            update.tolerance,
            update.learning_rate,
            config.seed,
        )
        source = load_classifier_data(config.data, config.features, config.seed, fitter.device)
        return cls(config, source, recipe, fitter)

    def studied_by(self, study: Callable[["ClassifierSetup"], RunResults]) -> RunResults:
        """Return a study's results on this setup, with the rows that were left out."""
        results = study(self)
        results.metrics["skipped"] = dict(self.source.skipped)
        return results

    @cached_property
    def splits(self) -> list[Split]:
        """The division of the rows in each fold."""
        return make_splits(self.source.dataset, self.config.data.split_plan(), self.config.seed)

    def seed_of(self, fold: int) -> int:
        """Return the seed of a fold's initialization."""
        return self.config.seed + fold

    def conditions(self) -> Iterator[tuple[str, "ClassifierSetup"]]:
        """Yield this setup with `study.vary` at each of `study.values`, and a name for each."""
        for value in self.config.study.values:
            config = self.config.varied(value)
            recipe = ClassifierRecipe.of(config.model, config.objective)
            name = recipe.structure.describe() if isinstance(value, dict) else str(value)
            yield name, replace(self, config=config, recipe=recipe)

    def train(self, fold: int) -> tuple[TunedModel, Validator]:
        """Train the configured system on a fold, choosing what was left open."""
        data = self.splits[fold].training
        validator = Validator(data, self.fitter.trial, self.seed_of(fold))
        with logs.scope(logs.fold_name(fold)):
            tuned = train(self.recipe, validator, self.fitter)
            if (error := development_error(tuned, validator)) is not None:
                logs.log_errors("chosen", "development", {"error": error})
        if fold == 0:
            for note in initialization_notes(tuned.start, data, tuned.structure):
                log.warning(note)
        fit = tuned.fit
        where = f"fold {fold + 1}: " if len(self.splits) > 1 else ""
        settings = f"{tuned.structure.describe()}; {fit.objective.describe()}"
        log.info("%s%s: %s", where, settings, fit.describe())
        return tuned, validator

    def classifier(self, tuned: TunedModel) -> Classifier:
        """Return a trained bank as a `Classifier`, with what it needs to read new data."""
        source = self.source
        return Classifier(
            tuned.fit.bank.cpu(),
            source.dataset.classes,
            source.columns,
            tuned.temperature,
            source.front_end,
            self.config.data.tier,
        )

    def facts(self) -> dict[str, str]:
        """Return the report's lines on the data and its first split."""
        dataset = self.source.dataset
        split = self.splits[0]
        rows, size = dataset.features.shape
        sets: dict[str, Sized | None] = {
            "labeled": split.training.labeled,
            "unlabeled": split.training.unlabeled,
            "development": split.training.development,
            "test": split.test,
        }
        sizes = ", ".join(f"{len(x):,} {name}" for name, x in sets.items() if x is not None)
        folds = f", in the first of {len(self.splits)} folds" if len(self.splits) > 1 else ""
        facts = {
            "Data": f"{self.source.description}: {rows:,} rows, {size} features, "
            f"{len(dataset.classes)} classes",
            "Rows": sizes + folds,
        }
        if self.source.skipped:
            facts["Skipped"] = f"{len(self.source.skipped)} recording(s); see the warnings"
        return facts
