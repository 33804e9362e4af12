"""The report and metrics of unit discovery."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.evaluation import plots
from sslspeech.evaluation.clips import Clip
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.features.batches import FeatureSet
from sslspeech.recognition.datasets import SpeechSource, describe_sets, describe_skipped
from sslspeech.recognition.model import Recognizer
from sslspeech.training.results import RunResults
from sslspeech.units.occurrences import Occurrence, find_occurrences
from sslspeech.units.regime import JOINER, Tokens
from sslspeech.units.scoring import UnitScores, score_units

EXAMPLES = 8
PSEUDO_WORDS_SHOWN = 20
SAMPLE_SECONDS = 1200


@dataclass(frozen=True)
class DiscoveryStep:
    """A summary of the labels after a step of discovery, `seconds` after the run began."""

    name: str
    units: int
    mean_duration: float
    scores: UnitScores | None
    seconds: float

    @classmethod
    def of(cls, name: str, tokens: Tokens, corpus: Corpus, seconds: float) -> "DiscoveryStep":
        """Summarize a step's tokens, and score them where the corpus has phones."""
        timed = [(u.phones, tokens[u.id]) for u in corpus.utterances if u.phones and u.id in tokens]
        durations = [x.end - x.start for path in tokens.values() for x in path]
        used = {token.text for path in tokens.values() for token in path}
        mean = sum(durations) / max(1, len(durations))
        return cls(name, len(used) + 1, mean, score_units(timed) if timed else None, seconds)

    @staticmethod
    def sample(features: FeatureSet, corpus: Corpus) -> FeatureSet:
        """Return the speech to decode for the report: all that can be scored, or else a part."""
        timed = {u.id for u in corpus.utterances if u.phones}
        ordered = sorted(features.utterances, key=lambda u: (u.speaker, u.id))
        step = 1 + int(features.seconds // SAMPLE_SECONDS)
        return features.subset([u for u in ordered if u.id in timed] or ordered[::step])

    def describe(self) -> str:
        """Return this step's figures as one line for the log."""
        line = f"{self.name}: {self.units} units of {1000 * self.mean_duration:.0f} ms"
        if self.scores:
            line += f"; NMI {self.scores.nmi:.1f}, boundary F {self.scores.boundary_f:.1f}"
        return line

    def as_json(self) -> dict[str, Any]:
        """Return this step's figures as JSON values, for the run's metrics."""
        return {
            "step": self.name,
            "units": self.units,
            "mean_duration": self.mean_duration,
            "nmi": self.scores and self.scores.nmi,
            "boundary_f": self.scores and self.scores.boundary_f,
            "seconds": round(self.seconds, 1),
        }


def example_clip(occurrences: Sequence[Occurrence], utterances: Mapping[str, Utterance]) -> Clip:
    """Return a clip of a few of the occurrences, spread over all of them."""
    chosen = occurrences[:: max(1, len(occurrences) // EXAMPLES)][:EXAMPLES]
    stretches = ((utterances[name], start, end) for name, start, end in chosen)
    return Clip.of((u, u.start + start, u.start + end) for u, start, end in stretches)


def unit_table(tokens: Tokens, features: FeatureSet, scores: UnitScores | None = None) -> Table:
    """Return a table with a row for each unit, and examples of it to listen to."""
    utterances = {u.id: u for u in features.utterances}
    rows = []
    units = sorted({(token.text,) for path in tokens.values() for token in path})
    for (unit,), occurrences in find_occurrences(units, tokens).items():
        milliseconds = 1000 * np.mean([x.end - x.start for x in occurrences])
        rows.append(
            [
                unit,
                example_clip(occurrences, utterances),
                f"{len(occurrences):,}",
                f"{milliseconds:.0f}",
            ]
        )
        if scores:
            phones = Counter(
                {phone: count for (label, phone), count in scores.frames.items() if label == unit}
            )
            shares = (
                f"{phone} {count / phones.total():.0%}" for phone, count in phones.most_common(3)
            )
            rows[-1].append(", ".join(shares))
    header: tuple[str, ...] = ("unit", "listen", "times", "mean (ms)")
    if scores:
        header += ("commonest phones",)
    return Table("The units", header, rows, f"Each player has up to {EXAMPLES} occurrences.")


def results_of(
    title: str,
    source: SpeechSource,
    features: FeatureSet,
    steps: Sequence[DiscoveryStep],
    tokens: Tokens,
    tokenizer: Recognizer,
) -> RunResults:
    """Return the model, metrics and report of a run of `units`."""
    scores = steps[-1].scores
    hmm = tokenizer.acoustic.hmm
    facts = {
        "Data": source.description,
        "Utterances": describe_sets({"in all": features})
        + f"; {len(features.speakers)} speakers or groups",
        "Saved model": f"{hmm.tree.pdfs:,} tied states, {hmm.mixtures.gaussians.count:,} Gaussians",
        **describe_skipped(source.corpus),
    }
    rows = []
    for step in steps:
        row = [step.name, step.units, f"{1000 * step.mean_duration:.0f}", f"{step.seconds:.0f}"]
        if step.scores:
            row += [f"{step.scores.nmi:.1f}", f"{step.scores.boundary_f:.1f}"]
        rows.append(row)
    header: tuple[str, ...] = ("step", "units", "mean (ms)", "done at (s)")
    caption = "The pause counts as a unit."
    if scores:
        header += ("NMI", "boundary F")
        caption += " Scores are in percent, against phones unseen in training."
    details: list[Table | Figure] = [unit_table(tokens, features, scores)]
    details += _pseudo_words(tokenizer, tokens, features)
    metrics: dict[str, Any] = {"accuracy": None, "steps": [step.as_json() for step in steps]}
    if scores:
        metrics |= {"nmi": scores.nmi, "boundary_f": scores.boundary_f}
        scored = [step.scores for step in steps[:-1] if step.scores]
        panels = {
            "NMI": {"units": [x.nmi for x in scored]},
            "boundary F-score": {"units": [x.boundary_f for x in scored]},
        }
        details.insert(0, Figure("By iteration", plots.histories(panels), f"0 is {steps[0].name}."))
    metrics["skipped"] = source.corpus.skipped
    report = Report(title, facts, [Table("Steps", header, rows, caption)], details)
    return RunResults(tokenizer, metrics, report)


def _pseudo_words(tokenizer: Recognizer, tokens: Tokens, features: FeatureSet) -> list[Table]:
    """Return a table of the longest and commonest pseudo-words, or no table if none occurs."""
    words = (pronunciations[0].phones for pronunciations in tokenizer.lang.lexicon.entries.values())
    occurrences = find_occurrences((word for word in words if len(word) > 2), tokens)
    occurring = (word for word in occurrences if occurrences[word])
    best = sorted(occurring, key=lambda word: -len(occurrences[word]) * len(word) ** 2)
    utterances = {u.id: u for u in features.utterances}
    rows = [
        (JOINER.join(word), example_clip(occurrences[word], utterances), len(occurrences[word]))
        for word in best[:PSEUDO_WORDS_SHOWN]
    ]
    caption = "Long and frequent runs of units. `sslspeech tokenize --unit words` recognizes them."
    return [Table("Pseudo-words", ("units", "listen", "times"), rows, caption)] if rows else []
