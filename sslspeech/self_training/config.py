"""The config of `self_train`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sslspeech.errors import InputError
from sslspeech.recognition.config import SpeechConfig
from sslspeech.runtime.typed_config import Count, OrAuto
from sslspeech.self_training.selection import Selector
from sslspeech.training.run_config import StudyConfig


@dataclass(frozen=True, kw_only=True)
class SelectionConfig:
    """The keys of `configs/selection/collective.yaml`. `Selector` explains and checks most."""

    method: OrAuto[str]
    share: OrAuto[float]
    rounds: OrAuto[Count]
    guide: bool = False
    unit: OrAuto[Literal["words", "phones"]]
    retrain: bool
    alpha: OrAuto[float]
    beta: float
    overlap: float
    veto: bool

    @property
    def chosen_method(self) -> str:
        """The selection method. `auto` is `all`, or `collective` if one of its settings is set."""
        if self.method is not None:
            return self.method
        names = ("share", "alpha", "beta", "overlap", "veto")
        is_usual = all(getattr(self, name) == getattr(Selector, name) for name in names)
        return "all" if is_usual else "collective"


@dataclass(frozen=True, kw_only=True)
class ComparisonConfig(StudyConfig):
    """The keys of `configs/study/self_training.yaml`."""

    compare: bool = True
    methods: Sequence[str]
    shares: Sequence[float]
    sizes: Sequence[float]
    start_epochs: Count
    systems: Mapping[str, Mapping[str, Any] | None]
    to_transcribe: float = 0.0


@dataclass(frozen=True, kw_only=True)
class SelfTrainingConfig(SpeechConfig):
    """The config of `self_train`."""

    selection: SelectionConfig
    study: ComparisonConfig

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data.boundaries:
            raise InputError(
                "data.boundaries is for +experiment=recognize; give its model as start"
            )
        if self.data.labeled_gender == []:
            raise InputError("data.labeled_gender must be f, m, or a list of those")
