"""The report and metrics of a recognizer's training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sslspeech.alignment.screening import sample_of_tiers, warn_of_misfits
from sslspeech.data.audio import read_audio
from sslspeech.evaluation import plots
from sslspeech.evaluation.error_rates import share_within
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.features.batches import FeatureSet
from sslspeech.features.extraction import Precomputed
from sslspeech.g2p.guessing import GUESS_FILE, format_entries
from sslspeech.recognition.datasets import SpeechSource, describe_sets, describe_skipped
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.outcome import outcome_of
from sslspeech.recognition.scoring import ScoredHypotheses, development_metrics, errors_for_sweeps
from sslspeech.recognition.stages import Curves, Stage
from sslspeech.recognition.timing import word_boundary_errors
from sslspeech.runtime import ranks
from sslspeech.training.results import RunResults

MAX_CONFUSIONS = 15
EXAMPLE_SECONDS = 3.0
TOLERANCES_MS = (10, 20, 50)


@dataclass
class StageResult:
    """A stage's recognizer and scores. `seconds` is the time from audio to it, without scoring."""

    stage: Stage
    recognizer: Recognizer
    seconds: float
    development: ScoredHypotheses | None = None
    test: ScoredHypotheses | None = None
    test_seconds: float | None = None

    def as_json(self) -> dict[str, Any]:
        """Return the stage's sizes, weights, error rates and times, for `metrics.json`."""
        hmm = self.stage.model.rescorer or self.stage.model.hmm
        decoding = self.recognizer.decoding
        return {
            "stage": self.stage.name,
            "states": hmm.tree.pdfs,
            "gaussians": hmm.mixtures.gaussians.count,
            "lm_weight": decoding.lm_weight,
            "word_bonus": decoding.word_bonus,
            "development_error": self.development and self.development.errors.rate,
            "test_error": self.test and self.test.errors.rate,
            **self._spelling(),
            "training_seconds": round(self.seconds, 1),
            "test_seconds": self.test_seconds and round(self.test_seconds, 1),
            "ending": self.stage.history.ending.value,
            "log_likelihoods": self.stage.history.log_likelihoods,
        }

    def _spelling(self) -> dict[str, Any]:
        if self.recognizer.unit != "words":
            return {}
        return {
            "vocabulary": "open" if self.recognizer.open_vocabulary else "closed",
            "development_cer": self.development and self.development.scores.cer,
            "test_cer": self.test and self.test.scores.cer,
        }


def results_of(
    title: str,
    source: SpeechSource,
    sets: Mapping[str, FeatureSet],
    results: Sequence[StageResult],
    best: StageResult,
    saved: Recognizer,
    corrected: bool,
) -> RunResults:
    """Return the model, metrics, report and files that a run of `recognize` leaves.

    Args:
        corrected: The model was trained on the corpus's own boundaries.
    """
    _check_tiers(saved, sets["training"])
    rate = "WER" if saved.unit == "words" else "PER"
    stages = [result.as_json() for result in results]
    how_chosen = ", chosen on development speech" if best.development else ""
    facts = {
        "Data": f"{source.description}; {len(saved.lang.phones) - 2} phones",
        "Utterances": describe_sets(sets),
        "Saved model": best.stage.name + how_chosen,
    }
    scored = best.test or best.development
    scored_on = "test" if best.test else "development"
    outcome = outcome_of(best.recognizer, scored, scored_on, sets["training"].seconds / 60)
    facts |= describe_skipped(source.corpus) | outcome.facts
    tables = [_stage_table(stages, rate)]
    details: list[Table | Figure] = []

    metrics: dict[str, Any] = {"accuracy": None, "saved_stage": best.stage.name, "stages": stages}
    entries = {} if source.lexicon.spelled else saved.lang.lexicon.entries
    guesses = {word: entries[word] for word in entries if word not in source.lexicon.entries}
    files = {GUESS_FILE: format_entries(guesses)} if guesses else {}
    metrics |= outcome.metrics | development_metrics([best.development], saved.unit)
    if scored:
        errors = scored.errors
        metrics |= {"error": errors.rate, "accuracy": 100 - errors.rate}
        metrics |= {"accuracy_error": None, "scored_on": scored_on}
        rows = [
            (said or "(inserted)", recognized or "(deleted)", times)
            for (said, recognized), times in errors.mistakes.most_common(MAX_CONFUSIONS)
        ]
        caption = f"Of the saved model, among {errors.tokens:,} {scored_on} {saved.unit}."
        details.append(Table("Commonest errors", ("said", "recognized", "times"), rows, caption))
        files |= errors_for_sweeps([scored], saved.unit)
        files[f"{scored_on}.ref.trn"] = _trn(scored.references)
        files[f"{scored_on}.hyp.trn"] = _trn(scored.hypotheses)
    timed = {name: word_boundary_errors(saved, features) for name, features in sets.items()}
    if timed := {name: errors for name, errors in timed.items() if len(errors)}:
        metrics["boundaries_within_20ms"] = {name: share_within(x) for name, x in timed.items()}
        metrics["boundary_error_ms"] = {k: 1000 * float(abs(x).mean()) for k, x in timed.items()}
        tables.append(_boundary_table(timed, corrected))

    curves = {
        stage["stage"]: stage["log_likelihoods"][1:] for stage in stages if stage["log_likelihoods"]
    }
    caption = "Stages with different projections are on different scales."
    svg = plots.histories({"log-likelihood per frame": curves})
    details.append(Figure("Training", svg, caption))
    details += objective_figures({x.stage.name: x.stage.curves for x in results})
    example_set = "development" if sets["development"].utterances else "training"
    details += _example(saved, sets[example_set])
    metrics["skipped"] = source.corpus.skipped
    return RunResults(saved, metrics, Report(title, facts, tables, details), files)


def objective_figures(systems: Mapping[str, Curves]) -> list[Figure]:
    """Return the figure of each system's F_MMI and F_ML by iteration, if any has them."""
    panels: dict[str, dict[str, Sequence[float]]] = {}
    for system, curves in systems.items():
        for name, values in curves.items():
            panels.setdefault(name, {})[system] = values
    caption = (
        "F_MMI is the log posterior of the transcripts, and F_ML the log-likelihood of the "
        "untranscribed speech."
    )
    return [Figure("The objective's terms", plots.histories(panels), caption)] if panels else []


def _check_tiers(recognizer: Recognizer, training: FeatureSet) -> None:
    """Warn of the tiers that the recognizer was trained on and that do not fit it."""
    if sample := sample_of_tiers(training.utterances):
        with ranks.alone():
            warn_of_misfits(sample, recognizer.align_features(training.subset(sample)))


def _stage_table(stages: Sequence[Mapping[str, Any]], rate: str) -> Table:
    columns = {
        "stage": ("stage", ""),
        "states": ("states", ","),
        "gaussians": ("Gaussians", ","),
        "lm_weight": ("LM weight", "g"),
        "development_error": (f"dev {rate}", ".2f"),
        "development_cer": ("dev CER", ".2f"),
        "test_error": (f"test {rate}", ".2f"),
        "test_cer": ("test CER", ".2f"),
        "training_seconds": ("trained at (s)", ".0f"),
    }
    columns = {key: column for key, column in columns.items() if stages[0].get(key) is not None}
    rows = [[format(stage[key], spec) for key, (_, spec) in columns.items()] for stage in stages]
    caption = "In percent. The dev speech also chose the weights, which flatters it a little."
    if "development_error" not in columns:
        caption = "No development speech was held out, so the weights are the usual ones."
    return Table(f"{rate} by stage", [name for name, _ in columns.values()], rows, caption)


def _trn(texts: Mapping[str, Sequence[str]]) -> str:
    """Return the texts as lines of `words (id)`, which is sclite's format."""
    return "".join(
        f"{' '.join(words)} ({'_'.join(name.split())})\n" for name, words in sorted(texts.items())
    )


def _boundary_table(timed: Mapping[str, np.ndarray], corrected: bool) -> Table:
    rows = []
    for name, errors in timed.items():
        within = (f"{share_within(errors, ms / 1000):.1f}" for ms in TOLERANCES_MS)
        rows.append(
            (
                name,
                f"{len(errors):,}",
                *within,
                f"{1000 * abs(errors).mean():.1f}",
                f"{1000 * np.median(errors):+.1f}",
            )
        )
    header = (
        "speech",
        "boundaries",
        *(f"{ms} ms" for ms in TOLERANCES_MS),
        "mean error (ms)",
        "median shift (ms)",
    )
    seen = "those of the training speech were" if corrected else "none was"
    caption = (
        f"Percent of the corpus's own boundaries that are met this closely; {seen} trained on."
    )
    return Table("Forced alignment", header, rows, caption)


def _example(recognizer: Recognizer, features: FeatureSet) -> list[Figure]:
    """Return a figure of the alignment of one short utterance, if one can be drawn."""
    front_end = features.front_end
    wanted_frames = EXAMPLE_SECONDS * front_end.frame_rate
    utterance = min(features.utterances, key=lambda u: abs(features.lengths[u.id] - wanted_frames))
    if isinstance(front_end, Precomputed):
        return []
    aligned = recognizer.align_features(features.subset([utterance])).get(utterance.id)
    if aligned is None:
        return []
    end = min(utterance.end or np.inf, utterance.start + 3 * EXAMPLE_SECONDS)
    rate = front_end.sample_rate
    samples = read_audio(utterance.audio, rate, utterance.channel, utterance.start, end)
    tiers = {"words": aligned.words, "phones": aligned.phones}
    svg = plots.alignment(samples.numpy(), rate, utterance.start, tiers)
    return [Figure("An alignment", svg, f"{utterance.id}. Darker boxes are more confident.")]
