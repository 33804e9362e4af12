"""What the report of `fine_tune` adds to that of a recognizer."""

from sslspeech.recognition.reports.discovered_words import PAGE_FILE, discovered_files
from sslspeech.recognition.reports.recognizer import curve_figures
from sslspeech.recognition.stages.results import StageResult
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.training.results import RunResults


def add_to(results: RunResults, run: FoldRun, best: StageResult) -> None:
    """Add the encoder's curves, the untranscribed speech, and the gain since a saved start."""
    stages, report, unlabeled = run.stages.results, results.report, run.fold.unlabeled
    histories = results.metrics["fine_tuning"] = {x.name: x.curves for x in stages if x.curves}
    caption = "By epoch. The losses are for a frame of the transcribed speech, as it was varied."
    report.details = [*curve_figures("Fine-tuning", histories, caption), *report.details]
    if unlabeled.utterances:
        size = f"{len(unlabeled.utterances):,} utterances ({unlabeled.seconds / 60:.1f} min)"
        report.facts = {**report.facts, "Untranscribed": size}
    if run.drafts:
        known_words = best.recognizer.known_words
        results.files.update(discovered_files(run.drafts, unlabeled.utterances, known_words))
        report.facts = {**report.facts, "Discovered words": f"see {PAGE_FILE}, beside this page"}
    if run.saved and run.lang is not run.saved.lang and best.recognizer.unit == "words":
        _add_comparison(results, stages[0], best)


def _add_comparison(results: RunResults, former: StageResult, saved: StageResult) -> None:
    """Compare the start with the new model, on development speech that neither has learned."""
    if not (former.development and saved.development):
        return
    stages = {"start": former.development, "new": saved.development}
    scores = {name: scored.scores for name, scored in stages.items()}
    results.metrics["since_start"] = {k: {"wer": x.wer, "cer": x.cer} for k, x in scores.items()}
    changes = (
        f"{name.upper()} {getattr(scores['start'], name):.1f} to {getattr(scores['new'], name):.1f}"
        for name in ("wer", "cer")
    )
    fact = f"{', '.join(changes)}, on {len(saved.development.references)} development utterances"
    results.report.facts = {**results.report.facts, "Since the start": fact}
