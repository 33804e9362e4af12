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
    """The labels after one step of discovery. `seconds` is the time since the run began."""

    name: str
    units: int
    mean_duration: float
    scores: UnitScores | None
    seconds: float

    @classmethod
    def of(cls, name: str, tokens: Tokens, corpus: Corpus, seconds: float) -> "DiscoveryStep":
        """Score them, where the corpus has phones."""
        timed = [(u.phones, tokens[u.id]) for u in corpus.utterances if u.phones and u.id in tokens]
        durations = [x.end - x.start for own in tokens.values() for x in own]
        used = {token.text for own in tokens.values() for token in own}
        mean = sum(durations) / max(1, len(durations))
        return cls(name, len(used) + 1, mean, score_units(timed) if timed else None, seconds)

    @staticmethod
    def sample(features: FeatureSet, corpus: Corpus) -> FeatureSet:
        """What the saved model decodes for the report: all that can be scored, or else a part."""
        timed = {u.id for u in corpus.utterances if u.phones}
        ordered = sorted(features.utterances, key=lambda u: (u.speaker, u.id))
        step = 1 + int(features.seconds // SAMPLE_SECONDS)
        return features.subset([u for u in ordered if u.id in timed] or ordered[::step])

    def describe(self) -> str:
        """One line for the log."""
        line = f"{self.name}: {self.units} units of {1000 * self.mean_duration:.0f} ms"
        if self.scores:
            line += f"; NMI {self.scores.nmi:.1f}, boundary F {self.scores.boundary_f:.1f}"
        return line

    def as_json(self) -> dict[str, Any]:
        """Its figures."""
        return {
            "step": self.name,
            "units": self.units,
            "mean_duration": self.mean_duration,
            "nmi": self.scores and self.scores.nmi,
            "boundary_f": self.scores and self.scores.boundary_f,
            "seconds": round(self.seconds, 1),
        }


def example_clip(occurrences: Sequence[Occurrence], utterances: Mapping[str, Utterance]) -> Clip:
    """A few occurrences, spread over all of them."""
    chosen = occurrences[:: max(1, len(occurrences) // EXAMPLES)][:EXAMPLES]
    stretches = ((utterances[name], start, end) for name, start, end in chosen)
    return Clip.of((u, u.start + start, u.start + end) for u, start, end in stretches)


def unit_table(tokens: Tokens, features: FeatureSet, scores: UnitScores | None = None) -> Table:
    """Each unit, to listen to."""
    utterances, rows = {u.id: u for u in features.utterances}, []
    units = sorted({(token.text,) for own in tokens.values() for token in own})
    for (unit,), found in find_occurrences(units, tokens).items():
        milliseconds = 1000 * np.mean([x.end - x.start for x in found])
        rows.append(
            [unit, example_clip(found, utterances), f"{len(found):,}", f"{milliseconds:.0f}"]
        )
        if scores:
            phones = Counter({b: n for (a, b), n in scores.frames.items() if a == unit})
            shares = (f"{x} {n / phones.total():.0%}" for x, n in phones.most_common(3))
            rows[-1].append(", ".join(shares))
    header = ("unit", "listen", "times", "mean (ms)", *["commonest phones"] * bool(scores))
    return Table("The units", header, rows, f"Each player has up to {EXAMPLES} occurrences.")


def results_of(
    title: str,
    source: SpeechSource,
    features: FeatureSet,
    steps: Sequence[DiscoveryStep],
    tokens: Tokens,
    tokenizer: Recognizer,
) -> RunResults:
    """Everything that a run of `units` leaves."""
    scores, hmm = steps[-1].scores, tokenizer.acoustic.hmm
    facts = {
        "Data": source.description,
        "Utterances": describe_sets({"in all": features})
        + f"; {len(features.speakers)} speakers or groups",
        "Saved model": f"{hmm.tree.pdfs:,} tied states, {hmm.mixtures.gaussians.count:,} Gaussians",
        **describe_skipped(source.corpus),
    }
    rows = [
        [x.name, x.units, f"{1000 * x.mean_duration:.0f}", f"{x.seconds:.0f}"]
        + ([f"{x.scores.nmi:.1f}", f"{x.scores.boundary_f:.1f}"] if x.scores else [])
        for x in steps
    ]
    header = ("step", "units", "mean (ms)", "done at (s)", *("NMI", "boundary F") * bool(scores))
    caption = "The pause counts as a unit."
    if scores:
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
    words = (own[0].phones for own in tokenizer.lang.lexicon.entries.values())
    found = find_occurrences((word for word in words if len(word) > 2), tokens)
    best = sorted((x for x in found if found[x]), key=lambda x: -len(found[x]) * len(x) ** 2)
    utterances = {u.id: u for u in features.utterances}
    rows = [
        (JOINER.join(x), example_clip(found[x], utterances), len(found[x]))
        for x in best[:PSEUDO_WORDS_SHOWN]
    ]
    caption = "Long and frequent runs of units. `sslspeech tokenize --unit words` recognizes them."
    return [Table("Pseudo-words", ("units", "listen", "times"), rows, caption)] * bool(rows)
