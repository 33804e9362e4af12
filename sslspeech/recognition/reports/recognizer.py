"""The report and metrics of a recognizer's training."""

from collections.abc import Mapping, Sequence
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
from sslspeech.recognition.datasets import describe_sets, describe_skipped
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.reports.outcome import outcome_of
from sslspeech.recognition.scoring import development_metrics, errors_for_sweeps
from sslspeech.recognition.stages.gaussians import Curves
from sslspeech.recognition.stages.results import StageResult
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.recognition.timing import word_boundary_errors
from sslspeech.runtime import ranks
from sslspeech.training.results import RunResults

MAX_CONFUSIONS = 15
EXAMPLE_SECONDS = 3.0
TOLERANCES_MS = (10, 20, 50)


def stage_metrics(result: StageResult) -> dict[str, Any]:
    """Return a stage's sizes, weights, error rates and times, for `metrics.json`."""
    recognizer, development, test = result.recognizer, result.development, result.test
    hmm = recognizer.acoustic.rescorer or recognizer.acoustic.hmm
    spelling = {}
    if recognizer.unit == "words":
        spelling = {
            "vocabulary": "open" if recognizer.open_vocabulary else "closed",
            "development_cer": development and development.scores.cer,
            "test_cer": test and test.scores.cer,
        }
    return {
        "stage": result.name,
        "states": hmm.tree.pdfs,
        "gaussians": hmm.mixtures.gaussians.count,
        "lm_weight": recognizer.decoding.lm_weight,
        "word_bonus": recognizer.decoding.word_bonus,
        "development_error": development and development.errors.rate,
        "test_error": test and test.errors.rate,
        **spelling,
        "training_seconds": round(result.seconds, 1),
        "test_seconds": result.test_seconds and round(result.test_seconds, 1),
        "ending": result.history.ending.value,
        "log_likelihoods": result.history.log_likelihoods,
    }


def results_of(run: FoldRun, best: StageResult, saved: Recognizer) -> RunResults:
    """Return the model, metrics, report and files of a run, stage by stage."""
    source, results, fold = run.source, run.stages.results, run.fold
    sets = {"training": run.speech.features, "development": fold.development, "test": fold.test}
    _check_tiers(saved, sets["training"])
    rate = "WER" if saved.unit == "words" else "PER"
    stages = [stage_metrics(result) for result in results]
    how_chosen = ", chosen on development speech" if best.development else ""
    facts = {
        "Data": f"{source.description}; {len(saved.lang.phones) - 2} phones",
        "Utterances": describe_sets(sets),
        "Saved model": best.name + how_chosen,
    }
    scored = best.test or best.development
    scored_on = "test" if best.test else "development"
    outcome = outcome_of(best.recognizer, scored, scored_on, sets["training"].seconds / 60)
    facts |= describe_skipped(source.corpus) | outcome.facts
    tables = [_stage_table(stages, rate)]
    details: list[Table | Figure] = []

    metrics: dict[str, Any] = {"accuracy": None, "saved_stage": best.name, "stages": stages}
    entries = {} if source.lexicon.spelled else saved.lang.lexicon.entries
    guesses = {word: entries[word] for word in entries if word not in source.lexicon.entries}
    files = {GUESS_FILE: format_entries(guesses)} if guesses else {}
    swept = _swept_stage(run, best)
    metrics |= outcome.metrics | development_metrics([swept.development], saved.unit)
    if swept.scored:
        metrics["accuracy"] = 100 - swept.scored.errors.rate
        files |= errors_for_sweeps([swept.scored], saved.unit)
    if scored:
        errors = scored.errors
        metrics |= {"error": errors.rate, "accuracy_error": None, "scored_on": scored_on}
        rows = [
            (said or "(inserted)", recognized or "(deleted)", times)
            for (said, recognized), times in errors.mistakes.most_common(MAX_CONFUSIONS)
        ]
        caption = f"Of the saved model, among {errors.tokens:,} {scored_on} {saved.unit}."
        details.append(Table("Commonest errors", ("said", "recognized", "times"), rows, caption))
        files[f"{scored_on}.ref.trn"] = _trn(scored.references)
        files[f"{scored_on}.hyp.trn"] = _trn(scored.hypotheses)
    timed = {name: word_boundary_errors(saved, features) for name, features in sets.items()}
    if timed := {name: errors for name, errors in timed.items() if len(errors)}:
        metrics["boundaries_within_20ms"] = {name: share_within(x) for name, x in timed.items()}
        metrics["boundary_error_ms"] = {k: 1000 * float(abs(x).mean()) for k, x in timed.items()}
        tables.append(_boundary_table(timed, run.config.data.boundaries))

    curves = {
        stage["stage"]: stage["log_likelihoods"][1:] for stage in stages if stage["log_likelihoods"]
    }
    caption = "Stages with different projections are on different scales."
    svg = plots.histories({"log-likelihood per frame": curves})
    details.append(Figure("Training", svg, caption))
    if not run.config.fine_tune:
        details += objective_figures({result.name: result.curves for result in results})
    example_set = "development" if sets["development"].utterances else "training"
    details += _example(saved, sets[example_set])
    metrics["skipped"] = source.corpus.skipped
    return RunResults(saved, metrics, Report(run.config.title, facts, tables, details), files)


def _swept_stage(run: FoldRun, best: StageResult) -> StageResult:
    """Return the stage whose errors a sweep gets: what the settings trained, even if not saved."""
    goes_beyond_mle = run.config.fine_tune or run.recipe.refines or run.config.model.has_network
    return run.stages.results[-1] if goes_beyond_mle else best


def objective_figures(systems: Mapping[str, Curves]) -> list[Figure]:
    """Return the figure of each system's objective terms by iteration, if any has them."""
    caption = (
        "F_MMI is the log posterior of the transcripts, F_sMBR the expected number of frames in "
        "the right state, and F_ML the log-likelihood of the untranscribed speech."
    )
    return curve_figures("The objective's terms", systems, caption)


def curve_figures(title: str, systems: Mapping[str, Curves], caption: str) -> list[Figure]:
    """Return a figure with a panel for each kind of curve that any system has."""
    panels: dict[str, dict[str, Sequence[float]]] = {}
    for system, curves in systems.items():
        for name in filter(curves.get, curves):
            panels.setdefault(name, {})[system] = curves[name]
    return [Figure(title, plots.histories(panels), caption)] if panels else []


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
