"""The configs of the studies that train classifiers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from sslspeech.classification.recipe import GmmConfig
from sslspeech.data.corpus import CorpusOptions
from sslspeech.data.tables.layout import TableOptions
from sslspeech.data.tables.splits import SplitPlan
from sslspeech.errors import InputError
from sslspeech.runtime.typed_config import (
    Count,
    Listed,
    Natural,
    UserPath,
)
from sslspeech.training.run_config import RunConfig, StudyConfig

SPLIT_KEYS = ("data.labeled", "data.unlabeled", "data.labeled_gender")


@dataclass(frozen=True, kw_only=True)
class RowsConfig:
    """The keys of `configs/data/own.yaml`: a table or a segmented corpus, and what to hide."""

    name: str | None
    path: UserPath | None
    classes: Listed[str] | None
    rows: Count = 5000  # Of the Waveform generator.

    labeled: float | None
    unlabeled: float | None
    labeled_gender: Literal["f", "m"] | None
    folds: Count

    encoding: str | None
    unlabeled_marks: Listed[str]
    label_column: str | int | None
    id_column: str | int | None
    ignore_columns: Listed[str | int]
    header: bool | None
    decimal: Literal[".", ","] | None
    tier: str | None
    channel: Natural | None
    phone_set: Literal[61, 48, 39]
    allow_pipes: bool = False
    shared_sentences: bool = False

    def __post_init__(self) -> None:
        self.split_plan()  # It checks the sizes against each other.

    def split_plan(self) -> SplitPlan:
        """Return which labels to hide."""
        return SplitPlan(self.folds, self.labeled, self.unlabeled, self.labeled_gender)

    def table_options(self) -> TableOptions:
        """Return how to read a table."""
        return TableOptions(
            label_column=self.label_column,
            id_column=self.id_column,
            ignore_columns=self.ignore_columns,
            header=self.header,
            decimal=self.decimal,
            encoding=self.encoding,
            unlabeled_marks=self.unlabeled_marks,
        )

    def corpus_options(self) -> CorpusOptions:
        """Return how to read segmented recordings."""
        return CorpusOptions(
            tier=self.tier,
            phone_set=self.phone_set,
            channel=self.channel,
            encoding=self.encoding,
            unlabeled_marks=self.unlabeled_marks,
            allow_pipes=self.allow_pipes,
            shared_sentences=self.shared_sentences,
        )


@dataclass(frozen=True, kw_only=True)
class ClassifierStudy(StudyConfig):
    """The `study` group of `single`, `grid` and `critical_alpha`. Each uses only some of the keys.

    Attributes:
        vary: The key that takes each of `values` in turn.
        systems: The objectives that a grid trains, by name. Each is tested `against` some.
        steps: Of the bisection for the critical α.
    """

    alphas: Listed[float] = ()
    vary: str = "model"
    values: Listed[Any] = ({},)
    systems: Mapping[str, Mapping[str, Any] | None] | None = None
    against: Listed[str] = ()
    steps: Count = 7

    def __post_init__(self) -> None:
        if not self.values:
            raise InputError(f"study.values must be a list of values for {self.vary}")
        if self.vary.split(".")[0] != "model" and self.vary not in SPLIT_KEYS:
            raise InputError(f"study.vary must be model, a key of it, or {', '.join(SPLIT_KEYS)}")
        if unknown := set(self.against) - set(self.systems or ()):
            raise InputError(f"study.against names {sorted(unknown)}, which study.systems lacks")


@dataclass(frozen=True, kw_only=True)
class ClassifierConfig(RunConfig):
    """The config of any study of classifiers."""

    data: RowsConfig
    model: GmmConfig
    study: ClassifierStudy

    def varied(self, value: object) -> "ClassifierConfig":
        """Return the config with `study.vary` at this value."""
        group, _, key = self.study.vary.partition(".")
        return self.changed({group: {key: value} if key else value})
