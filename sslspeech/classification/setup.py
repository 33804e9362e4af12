"""A config, resolved into the things that every classification study needs."""

import logging
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import hydra.utils
from omegaconf import OmegaConf

from sslspeech.classification.cross_validation import Validator
from sslspeech.classification.datasets import ClassifierData, load_classifier_data, split_plan
from sslspeech.classification.fitter import LightningFitter
from sslspeech.classification.model import Classifier
from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.classification.tuning import TunedModel, train
from sslspeech.data.tables.splits import Split, make_splits
from sslspeech.errors import InputError
from sslspeech.estimation.initialization import initialization_notes
from sslspeech.estimation.settings import learning_rate_of
from sslspeech.runtime.settings import number, whole_number

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassifierSetup:
    """The data, its splits, and how to train on them, for one config (as plain containers)."""

    config: Mapping[str, Any]
    source: ClassifierData
    recipe: ClassifierRecipe
    fitter: LightningFitter

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "ClassifierSetup":
        """Check the settings, and only then read the data."""
        seed = whole_number("seed", config["seed"], least=0)
        split_plan(config["data"])
        recipe = ClassifierRecipe.from_settings(config["model"], config["objective"])
        fitter = _fitter(config["update"], config["trainer"], seed)
        source = load_classifier_data(config["data"], config["features"], seed, fitter.device)
        return cls(config, source, recipe, fitter)

    @cached_property
    def splits(self) -> list[Split]:
        """One per fold."""
        plan = split_plan(self.config["data"])
        return make_splits(self.source.dataset, plan, self.config["seed"])

    def seed_of(self, fold: int) -> int:
        """The seed of a fold's initialization."""
        return int(self.config["seed"]) + fold

    def conditions(self) -> Iterator[tuple[str, "ClassifierSetup"]]:
        """This setup with `study.vary` at each of `study.values`, and a name for each."""
        key, values = self.config["study"]["vary"], self.config["study"]["values"]
        if not isinstance(values, list) or not values:
            raise InputError(f"study.values must be a list of values for {key}")
        if str(key).split(".")[0] != "model" and key not in SPLIT_KEYS:
            raise InputError(f"study.vary must be model, a key of it, or {', '.join(SPLIT_KEYS)}")
        for value in values:
            changed = OmegaConf.create(dict(self.config))
            OmegaConf.update(changed, key, value)
            config: Any = OmegaConf.to_container(changed)
            recipe = ClassifierRecipe.from_settings(config["model"], config["objective"])
            name = recipe.structure.describe() if isinstance(value, dict) else str(value)
            yield name, replace(self, config=config, recipe=recipe)

    def train(self, fold: int) -> tuple[TunedModel, Validator]:
        """Train the configured system on a fold, choosing what was left open."""
        data = self.splits[fold].training
        validator = Validator(data, self.fitter.trial, self.seed_of(fold))
        tuned = train(self.recipe, validator, self.fitter)
        if fold == 0:
            for note in initialization_notes(tuned.start, data, tuned.structure):
                log.warning(note)
        fit = tuned.fit
        where = f"fold {fold + 1}: " if len(self.splits) > 1 else ""
        settings = f"{tuned.structure.describe()}; {fit.objective.describe()}"
        log.info("%s%s: %s", where, settings, fit.describe())
        return tuned, validator

    def classifier(self, tuned: TunedModel) -> Classifier:
        """A trained bank, with what it needs to read new data."""
        source, tier = self.source, self.config["data"]["tier"]
        return Classifier(
            tuned.fit.bank.cpu(),
            source.dataset.classes,
            source.columns,
            tuned.temperature,
            source.front_end,
            None if tier is None else str(tier),
        )

    def facts(self) -> dict[str, str]:
        """The data and its first split, for the report."""
        dataset, split = self.source.dataset, self.splits[0]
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


SPLIT_KEYS = ("data.labeled", "data.unlabeled", "data.labeled_gender")


def _fitter(update: Mapping[str, Any], trainer: Mapping[str, Any], seed: int) -> LightningFitter:
    return LightningFitter(
        hydra.utils.instantiate(dict(trainer), _convert_="all"),
        whole_number("update.batch_size", update["batch_size"]),
        number("update.tolerance", update["tolerance"]),
        learning_rate_of(update),
        seed,
    )
