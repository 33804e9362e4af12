"""The config of a study that trains recognizers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from lightning import LightningModule

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective
from sslspeech.recognition.decoding_grid import DecodingConfig
from sslspeech.recognition.fine_tuning_config import FineTuning
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.selection.config import SelectionConfig
from sslspeech.recognition.training.regime import ScorerTraining
from sslspeech.runtime.typed_config import (
    Count,
    Listed,
    Natural,
    OrAuto,
    Positive,
    UserPath,
    checked_value,
    parsed_by,
)
from sslspeech.runtime.user_classes import TARGET, UserClass, name_of
from sslspeech.training.run_config import RunConfig, StudyConfig

USUAL_ALPHA = 1.0  # Of `fine_tune`.


@dataclass(frozen=True, kw_only=True)
class SpeechData:
    """The keys of `configs/data/speech.yaml`, and those that single experiments add to it."""

    name: str | None
    language: str
    path: UserPath | None
    dev_path: UserPath | None
    test_path: UserPath | None
    lexicon: UserPath | None
    spelling: UserPath | None
    lm: UserPath | None
    text: UserPath | None
    unit: Literal["words", "phones"]
    transcripts: Literal["words", "phones"]
    letters: str | None
    trust_drafts: bool
    boundaries: bool
    tokenizer: Count | None = None  # Its version, which only `migrations.as_begun` sets.

    development: float
    test: float
    division: OrAuto[Literal["stable", "shuffled"]]
    minutes: float | None
    labeled: float | None

    encoding: str | None
    tier: str | None
    channel: Natural | None
    allow_pipes: bool
    phone_set: Literal[61, 48, 39]

    # Of the experiments that use untranscribed speech.
    unlabeled: UserPath | None = None
    unlabeled_minutes: Positive | None = None
    labeled_gender: Listed[Literal["f", "m"]] | None = None
    text_only: float = 0.0
    folds: Count = 1

    # Of topics.
    labels: UserPath | None = None
    slot: str | None = None

    # Of the experiments with several languages. The first three are by language.
    corpora: Mapping[str, Listed[str]] | None = None
    lexicons: Mapping[str, UserPath | None] | None = None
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
    """The keys that all studies of speech have.

    Attributes:
        regime: The Lightning module that trains a network or an encoder.
        start: Like `tokenizer` and `aligner`, a saved model that some studies build on.
    """

    data: SpeechData
    model: HmmDesign
    decoding: DecodingConfig
    regime: Annotated[UserClass, parsed_by(_regime, "regime")] | None = None
    start: UserPath | None = None
    tokenizer: UserPath | None = None
    aligner: UserPath | None = None

    def __post_init__(self) -> None:
        objective = self.objective.objective
        if objective.transductive:
            raise InputError("for a recognizer, give the speech to recognize as data.unlabeled")
        if objective.has_own_terms:
            raise InputError(
                f"{type(objective).__name__}.of_rows is for classifiers; "
                "a recognizer's objective may override `weights` and `margins`"
            )
        if self.regime and not self.trains_by_gradient:
            raise InputError(
                "regime trains a network: use +experiment=fine_tune, set model.network=true, "
                "or name one as +model.scorer.module._target_"
            )

    @property
    def trains_by_gradient(self) -> bool:
        """Whether a stage trains a network or an encoder."""
        return self.model.has_network

    def user_classes(self) -> dict[str, Any]:
        scorer = self.model.scorer.module
        return super().user_classes() | ({"scorer": scorer.kind} if scorer else {})


@dataclass(frozen=True, kw_only=True)
class PipelineStudy(StudyConfig):
    """The keys of the `study` group. Those after `sizes` ask for the selection paper's systems."""

    start_epochs: Count | None = None
    sizes: Listed[float] = ()
    compare: bool = True
    methods: Listed[str] = ()
    shares: Listed[float] = ()
    second_iteration: bool = False
    systems: Mapping[str, Mapping[str, Any] | None] = field(default_factory=dict)
    to_transcribe: float = 0.0


@dataclass(frozen=True, kw_only=True)
class PipelineConfig(SpeechConfig):
    """The config of `recognize`. `self_train` adds `selection`, and `fine_tune` its own group.

    Attributes:
        teacher: A saved recognizer that transcribes the untranscribed speech for the first round.
    """

    study: PipelineStudy
    selection: SelectionConfig | None = None
    fine_tune: FineTuning | None = None
    teacher: UserPath | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data.labeled_gender == []:
            raise InputError("data.labeled_gender must be f, m, or a list of those")
        if self.study.second_iteration and "collective" not in self.study.methods:
            raise InputError("study.second_iteration needs collective among study.methods")
        if self.selection and self.fine_tune:
            raise InputError("selection is for +experiment=self_train, and fine_tune is not")
        if self.fine_tune:
            self._check_fine_tuning()
        elif self.selection:
            self.selection.selector(self.seed)
        elif self.objective.objective.takes("alpha"):
            raise InputError(
                "that objective learns from untranscribed speech: use +experiment=self_train"
            )
        if self.data.boundaries and (self.selection or self.fine_tune):
            raise InputError(
                "data.boundaries is for +experiment=recognize; give its model as start"
            )
        if not self.selection and (self.data.folds > 1 or len(self.data.labeled_gender or ()) > 1):
            raise InputError("only self_train takes data.folds, or several data.labeled_gender")

    @property
    def trains_by_gradient(self) -> bool:
        return self.model.has_network or self.fine_tune is not None

    @property
    def uses_untranscribed(self) -> bool:
        """Whether there are rounds on untranscribed speech."""
        return self.selection is not None or self.objective.objective.takes("alpha")

    @property
    def alpha(self) -> float:
        """The weight of the untranscribed speech in an encoder's loss."""
        objective, open_values = self.objective
        if "alpha" in open_values:
            objective = objective.with_alpha(USUAL_ALPHA)
        return objective.weights.unlabeled

    def _check_fine_tuning(self) -> None:
        objective, open_values = self.objective
        if objective.name not in ("mle", "mmi", "smbr", "hybrid") or objective.tau:
            raise InputError(
                "fine_tune takes objective=mle, mmi, smbr or hybrid, without objective.tau"
            )
        if objective.weights[:2] != Objective(objective.name).weights[:2]:
            raise InputError("in fine_tune, an objective may reweight only untranscribed speech")
        if open_values.get("alpha", "auto") != "auto":
            raise InputError("fine_tune takes one objective.alpha; sweep several with -m")
        if self.model.has_network or self.model.perturb:
            raise InputError("fine_tune takes neither model.network nor model.perturb")
        if not self.features.is_encoder:
            raise InputError(
                "fine_tune needs features=whisper, or features=encoder with features.model"
            )
        checked_value(Count, self.trainer.get("max_epochs"), "trainer.max_epochs")
