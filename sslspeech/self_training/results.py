"""The scores of the systems that a study of self-training has trained, fold by fold."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sslspeech.evaluation.significance import Mean, mean_over_folds, paired_bootstrap
from sslspeech.recognition.scoring import ScoredHypotheses
from sslspeech.recognition.stages import Curves

SUPERVISED, BOUND = "supervised start", "all transcripts"
BOUND_WITH_TEXT, CHOSEN = "all transcripts, in the LM too", "best on development"
ALONE = ", Gaussians alone"


@dataclass
class SystemResult:
    """One system on one fold. `share` of the untranscribed utterances were selected.

    Attributes:
        alone: It has no network, in a study in which others have one.
        saw_hidden: It was trained on some of the hidden transcripts.
        selected_error: That of the machine transcripts that it was trained on, if it is known.
    """

    name: str
    share: float = 0.0
    curve: str | None = None
    note: str = ""
    configured: bool = False
    alone: bool = False
    saw_hidden: bool = False
    selected_error: float | None = None
    objective_curves: Curves = field(default_factory=dict)
    gaussians: int = 0
    tuned: ScoredHypotheses | None = None
    test: ScoredHypotheses | None = None

    @property
    def development(self) -> float | None:
        """Its error rate there."""
        return self.tuned.errors.rate if self.tuned else None

    @property
    def rank(self) -> float:
        """Lower is better."""
        return self.tuned.cost if self.tuned else 0

    @property
    def scored(self) -> ScoredHypotheses | None:
        """On the test speech, or else on the development speech."""
        return self.test or self.tuned

    @property
    def error(self) -> float | None:
        """Of `scored`."""
        return self.scored.errors.rate if self.scored else None


@dataclass(frozen=True)
class SystemSummary:
    """One system on every fold."""

    name: str
    folds: Sequence[SystemResult]

    @property
    def share(self) -> float:
        """Selected, in percent."""
        return 100 * mean_over_folds(x.share for x in self.folds).value

    @cached_property
    def error(self) -> Mean:
        """In percent; zero if nothing was scored."""
        return mean_over_folds(x.error or 0 for x in self.folds)

    def p_against(self, other: "SystemSummary") -> float | None:
        """By a paired bootstrap over the scored utterances, each with its errors in all folds."""
        differences: Counter[str] = Counter()
        for ours, theirs in zip(self.folds, other.folds, strict=True):
            if not (ours.scored and theirs.scored):
                return None
            differences.update(ours.scored.mistakes)
            differences.subtract(theirs.scored.mistakes)
        return paired_bootstrap(list(differences.values()))


def summaries(folds: Sequence[Sequence[SystemResult]]) -> dict[str, SystemSummary]:
    """The systems that every fold has, and each fold's own best."""
    named = [{result.name: result for result in fold} for fold in folds]
    rows = {
        name: SystemSummary(name, [x[name] for x in named])
        for name in named[0]
        if all(name in x for x in named)
    }
    fair = [[x for x in fold if not x.saw_hidden] for fold in folds]
    rows[CHOSEN] = SystemSummary(CHOSEN, [best_of(fold) for fold in fair])
    if SUPERVISED + ALONE in rows:
        chosen = [best_of(x for x in fold if x.alone) for fold in fair]
        rows[CHOSEN + ALONE] = SystemSummary(CHOSEN + ALONE, chosen)
    return dict(sorted(rows.items(), key=lambda item: item[1].folds[0].saw_hidden))


def best_of(results: Iterable[SystemResult]) -> SystemResult:
    """The one with the fewest development errors, and the later one of equals."""
    return min(reversed(list(results)), key=lambda result: result.rank)
