"""Each setting of a sweep: its means over seeds, and its test against α = 0."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from scipy import stats

from sslspeech.evaluation.significance import paired_bootstrap
from sslspeech.evaluation.sweeps.jobs import Job

log = logging.getLogger(__name__)

ALPHA = "objective.alpha"


class Interval(NamedTuple):
    """A mean and the ends of its 95% interval, which a single value does not have."""

    mean: float
    low: float | None = None
    high: float | None = None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        """Return the mean of independent values, with Student's interval."""
        mean = fmean(values)
        if len(values) == 1:
            return cls(mean)
        reach = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
        return cls(mean, mean - reach, mean + reach)

    def __str__(self) -> str:
        return f"{self.mean:.2f}" + ("" if self.high is None else f" ± {self.high - self.mean:.2f}")


class Gain(NamedTuple):
    """The points of accuracy over a baseline, and the two-sided p-value of a paired test.

    Attributes:
        paired_over: `seeds`, `items`, or nothing if no test is possible.
    """

    points: float
    p: float | None = None
    paired_over: str = ""


@dataclass(frozen=True)
class Setting:
    """Values of the swept keys other than `seed`, and the job of each seed that had them."""

    values: Mapping[str, str]
    jobs: Mapping[str, Job]

    def interval(self, figure: str) -> Interval | None:
        """Return a figure's mean over the seeds, or None if a job lacks that figure."""
        if any(figure not in job.figures for job in self.jobs.values()):
            return None
        return Interval.of([job.figures[figure] for job in self.jobs.values()])

    def gain_over(self, baseline: "Setting") -> Gain | None:
        """Compare the seeds that both have: by a paired t-test, or with one seed by its items."""
        pairs = [
            (job, baseline.jobs[seed]) for seed, job in self.jobs.items() if seed in baseline.jobs
        ]
        gains = [own.figures["accuracy"] - other.figures["accuracy"] for own, other in pairs]
        if len(set(gains)) > 1:
            return Gain(fmean(gains), float(stats.ttest_1samp(gains, 0).pvalue), "seeds")
        if not pairs:
            return None
        # Seeds that all give the same gain, as when a seed changes nothing, are one trial.
        own, other = (job.errors for job in pairs[0])
        if not own or own.keys() != other.keys():
            return Gain(gains[0])
        return Gain(gains[0], paired_bootstrap([own[item] - other[item] for item in own]), "items")


def settings_of(jobs: Sequence[Job]) -> list[Setting]:
    """Group jobs that differ only in their seed. Of two with one seed, the later one counts."""
    groups: dict[tuple[tuple[str, str], ...], dict[str, Job]] = {}
    for job in jobs:
        group = groups.setdefault(tuple(x for x in job.settings.items() if x[0] != "seed"), {})
        if job.seed in group:
            message = (
                "job %s repeats the settings and the seed of job %s, and replaces it in the means"
            )
            log.warning(message, job.name, group[job.seed].name)
        group[job.seed] = job
    return [Setting(dict(values), group) for values, group in groups.items()]


def gain_over_alpha_zero(setting: Setting, settings: Sequence[Setting]) -> Gain | None:
    """Compare a setting with the one that differs from it only in having α = 0, if there is one."""
    wanted = {**setting.values, ALPHA: "0"}
    baseline = next((x for x in settings if x.values == wanted and x is not setting), None)
    return setting.gain_over(baseline) if baseline else None


def best_on_development(settings: Sequence[Setting]) -> Setting | None:
    """Return the setting with the lowest development error, over the seeds that all have.

    A seed also divides the data, so a mean over other seeds is one over other speech.
    """
    scored = [setting for setting in settings if setting.interval("development_error")]
    if not scored or not (seeds := set.intersection(*(set(x.jobs) for x in scored))):
        return None
    return min(scored, key=lambda x: sum(x.jobs[s].figures["development_error"] for s in seeds))
