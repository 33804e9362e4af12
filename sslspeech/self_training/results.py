"""The scores of the systems that a study of self-training has trained, fold by fold."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sslspeech.evaluation.significance import Mean, mean_over_folds, paired_bootstrap
from sslspeech.recognition.scoring import ScoredHypotheses
from sslspeech.recognition.stages import Curves

# The names of systems, as the report shows them.
SUPERVISED = "supervised start"  # Trained without the untranscribed speech.
BOUND = "all transcripts"  # The upper bound, whose acoustic model has the hidden transcripts.
BOUND_WITH_TEXT = "all transcripts, in the LM too"  # Its language model has them as well.
CHOSEN = "best on development"  # Each fold's best system that saw no hidden transcript.
ALONE = ", Gaussians alone"  # Ends the name of a system that is scored without its network.


@dataclass
class SystemResult:
    """The scores of one system on one fold.

    Attributes:
        share: The share of the untranscribed utterances that were selected.
        alone: It has no network, in a study in which others have one.
        saw_hidden: It was trained on some of the hidden transcripts.
        selected_error: The error rate of the machine transcripts that it was trained on, if known.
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
        """The system's error rate on the development speech, or None if there is none."""
        return self.tuned.errors.rate if self.tuned else None

    @property
    def rank(self) -> float:
        """The cost on development speech by which systems are compared. Lower is better."""
        return self.tuned.cost if self.tuned else 0

    @property
    def scored(self) -> ScoredHypotheses | None:
        """The system's scored hypotheses on the test speech, or else on the development speech."""
        return self.test or self.tuned

    @property
    def error(self) -> float | None:
        """The error rate on the test speech, or else on the development speech."""
        return self.scored.errors.rate if self.scored else None


@dataclass(frozen=True)
class SystemSummary:
    """The scores of one system on every fold."""

    name: str
    folds: Sequence[SystemResult]

    @property
    def share(self) -> float:
        """The percentage of the untranscribed utterances that were selected, over the folds."""
        return 100 * mean_over_folds(x.share for x in self.folds).value

    @cached_property
    def error(self) -> Mean:
        """The mean error rate over the folds, in percent; zero if nothing was scored."""
        return mean_over_folds(x.error or 0 for x in self.folds)

    def p_against(self, other: "SystemSummary") -> float | None:
        """Return the p-value of the difference from `other`, or None if either is unscored.

        It is from a paired bootstrap over the scored utterances, each with its errors in all folds.
        """
        differences: Counter[str] = Counter()
        for ours, theirs in zip(self.folds, other.folds, strict=True):
            if not (ours.scored and theirs.scored):
                return None
            differences.update(ours.scored.mistakes)
            differences.subtract(theirs.scored.mistakes)
        return paired_bootstrap(list(differences.values()))


def summaries(folds: Sequence[Sequence[SystemResult]]) -> dict[str, SystemSummary]:
    """Return, by name, a summary of each system that every fold has, and of the folds' best."""
    folds_by_name = [{result.name: result for result in fold} for fold in folds]
    rows = {
        name: SystemSummary(name, [fold[name] for fold in folds_by_name])
        for name in folds_by_name[0]
        if all(name in fold for fold in folds_by_name)
    }
    fair = [[x for x in fold if not x.saw_hidden] for fold in folds]
    rows[CHOSEN] = SystemSummary(CHOSEN, [best_of(fold) for fold in fair])
    if SUPERVISED + ALONE in rows:
        chosen = [best_of(x for x in fold if x.alone) for fold in fair]
        rows[CHOSEN + ALONE] = SystemSummary(CHOSEN + ALONE, chosen)
    return dict(sorted(rows.items(), key=lambda item: item[1].folds[0].saw_hidden))


def best_of(results: Iterable[SystemResult]) -> SystemResult:
    """Return the result with the fewest development errors, and the later one of equals."""
    return min(reversed(list(results)), key=lambda result: result.rank)
