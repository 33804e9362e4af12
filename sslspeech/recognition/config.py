"""The config of a study that trains recognizers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from lightning import LightningModule

from sslspeech.errors import InputError
from sslspeech.recognition.decoding_grid import DecodingConfig
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.regimes.scorer import ScorerTraining
from sslspeech.runtime.typed_config import Count, Natural, OrAuto, ParsedBy
from sslspeech.runtime.user_classes import TARGET, UserClass, name_of
from sslspeech.training.run_config import RunConfig


@dataclass(frozen=True, kw_only=True)
class SpeechData:
    """The keys of `configs/data/speech.yaml`, and those that single experiments add to it.

    A key that the first release lacked has a default here, which does what that release did.
    """

    name: str | None
    language: str
    path: Path | None
    dev_path: Path | None
    test_path: Path | None
    lexicon: Path | None
    spelling: Path | None = None
    lm: Path | None
    text: Path | None = None
    unit: Literal["words", "phones"]
    transcripts: Literal["words", "phones"]
    letters: str | None = None
    tokenizer: Count | None = None
    trust_drafts: bool = False
    boundaries: bool = False

    development: float
    test: float
    division: OrAuto[Literal["stable", "shuffled"]] = "shuffled"
    minutes: float | None = None
    labeled: float | None

    encoding: str | None
    tier: str | None
    channel: Natural | None
    allow_pipes: bool
    phone_set: Literal[61, 48, 39]

    # Of the experiments that use untranscribed speech.
    unlabeled: Path | None = None
    labeled_gender: Sequence[Literal["f", "m"]] | None = None
    text_only: float = 0.0
    folds: Count = 1

    # Of topics.
    labels: Path | None = None
    slot: str | None = None

    # Of the experiments with several languages. The first three are by language.
    corpora: Mapping[str, Sequence[str]] | None = None
    lexicons: Mapping[str, Path | None] | None = None
    spellings: Mapping[str, Mapping[str, str] | None] | None = None
    target: str | None = None

    @property
    def is_divided_stably(self) -> bool:
        """Whether the corpus gets the `stable` division.

        With `division=auto`, only a user's own corpus does, because it may grow.
        """
        is_users_own = self.path is not None and self.name == "synthetic"
        return is_users_own if self.division is None else self.division == "stable"


def _regime(key: str, group: object) -> UserClass:
    """Read the group that names a regime. Without `_target_`, it sets up the built-in one."""
    if isinstance(group, Mapping):
        group = {TARGET: name_of(ScorerTraining), **group}
    return UserClass.parse(key, group, LightningModule)


@dataclass(frozen=True, kw_only=True)
class SpeechConfig(RunConfig):
    """The config of `recognize`, which those of the other studies of speech extend.

    Attributes:
        regime: The Lightning module that trains `model.scorer.module`.
        start: Like `tokenizer` and `aligner`, a saved model that some studies build on.
    """

    data: SpeechData
    model: HmmDesign
    decoding: DecodingConfig
    regime: Annotated[UserClass, ParsedBy(_regime)] | None = None
    start: Path | None = None
    tokenizer: Path | None = None
    aligner: Path | None = None

    def __post_init__(self) -> None:
        objective = self.objective.objective
        if objective.transductive:
            raise InputError("for a recognizer, give the speech to recognize as data.unlabeled")
        if objective.has_own_terms:
            raise InputError(
                f"{type(objective).__name__}.of_rows is for classifiers; "
                "a recognizer's objective may override `weights` and `margins`"
            )
        if self.regime and not self.model.scorer.module:
            raise InputError("regime trains a network; name one as +model.scorer.module._target_")

    def user_classes(self) -> dict[str, Any]:
        scorer = self.model.scorer.module
        return super().user_classes() | ({"scorer": scorer.kind} if scorer else {})
