"""What the report of `fine_tune` adds to that of a recognizer."""

from collections.abc import Mapping

from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure
from sslspeech.features.batches import FeatureSet
from sslspeech.recognition.report import StageResult
from sslspeech.recognition.scoring import development_metrics, errors_for_sweeps
from sslspeech.training.results import RunResults


def add_histories(
    results: RunResults, histories: Mapping[str, Mapping[str, list[float]]], unlabeled: FeatureSet
) -> None:
    """Add each stage's curves by epoch, and the amount of untranscribed speech."""
    panels: dict[str, dict[str, list[float]]] = {}
    for stage, history in histories.items():
        for name, values in history.items():
            if values:
                panels.setdefault(name.replace("_", " "), {})[stage] = values
    caption = "By epoch. The losses are for a frame of the transcribed speech, as it was varied."
    report = results.report
    report.details = [Figure("Fine-tuning", plots.histories(panels), caption), *report.details]
    if unlabeled.utterances:
        size = f"{len(unlabeled.utterances):,} utterances ({unlabeled.seconds / 60:.1f} min)"
        report.facts = {**report.facts, "Untranscribed": size}
    results.metrics["fine_tuning"] = histories


def report_last_stage(results: RunResults, last: StageResult) -> None:
    """Give a sweep the errors of the stage that the settings trained, whichever one is saved."""
    results.metrics.update(development_metrics([last.development], last.recognizer.unit))
    if scored := last.test or last.development:
        results.metrics["accuracy"] = 100 - scored.errors.rate
        results.files.update(errors_for_sweeps([scored], last.recognizer.unit))


def add_comparison(results: RunResults, former: StageResult, saved: StageResult) -> None:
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
