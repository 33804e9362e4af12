"""The report and metrics of self-training: first what it gained, then the comparisons."""

from collections.abc import Mapping, Sequence
from typing import Any

from sslspeech.evaluation.clips import Clip
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import SIGNIFICANT, format_p
from sslspeech.recognition.datasets import SpeechSource, describe_sets, describe_skipped
from sslspeech.recognition.division import Fold
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.reports.outcome import outcome_of
from sslspeech.recognition.reports.recognizer import objective_figures
from sslspeech.recognition.reports.systems import (
    CHOSEN,
    TITLES,
    SystemSummary,
    summaries,
    system_metrics,
    system_table,
)
from sslspeech.recognition.scoring import development_metrics, errors_for_sweeps
from sslspeech.recognition.stages.results import ALONE, SUPERVISED, StageResult, best_of
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.training.results import RunResults

EXAMPLES = {"gained most": 0.0, "gained": 0.15, "typical": 0.5, "lost most": 1.0}  # By quantile.
FEW_TOKENS = 1000
TRANSCRIBE_MORE = (
    "Transcribe the utterances that `sslspeech select MODEL RECORDINGS --to-transcribe 10` lists, "
    "and train again."
)


def results_of(
    run: FoldRun,
    conditions: Mapping[str | None, Sequence[Sequence[StageResult]]],
    saved: Recognizer,
    best: StageResult,
) -> RunResults:
    """Return the model, metrics and report that a run of `self_train` leaves."""
    source, fold = run.source, run.fold
    scored_on = "test" if best.test else "development"
    first_condition = next(iter(conditions.values()))
    tables: list[Table] = []
    figures: list[Table | Figure] = []
    metrics_by_condition: dict[str, dict[str, Any]] = {}
    for gender, folds in conditions.items():
        rows = summaries(folds)
        systems = [system_metrics(row, rows) for row in rows.values()]
        metrics_by_condition[gender or "all"] = {"systems": systems}
        rate = "WER" if saved.unit == "words" else "PER"
        tables.append(system_table(f"{TITLES[gender]}{rate} by system", systems))

    figures += objective_figures(
        {x.name: x.curves for x in first_condition[0] if ALONE not in x.name}
    )

    start, chosen = (summaries(first_condition)[name] for name in (SUPERVISED, CHOSEN))
    which_fold = ", in the first fold" if len(start.folds) > 1 else ""
    how_chosen = "" if best.development is None else ", the best on development speech"
    facts = _outcome(start, chosen, saved.unit, scored_on) | {
        "What to do next": _advice(source, saved, best),
        "Data": source.description,
        "Utterances": describe_sets(fold.sets) + which_fold,
        "Start": "; ".join(x.note for x in start.folds),
        "Saved model": best.name + how_chosen,
    }
    outcome = outcome_of(saved, best.scored, scored_on, fold.labeled.seconds / 60)
    facts |= describe_skipped(source.corpus) | outcome.facts
    metrics: dict[str, Any] = {"accuracy": None, "saved_system": best.name, **outcome.metrics}
    files = {}
    if best.error is not None:
        metrics |= {"error": chosen.error.value, "supervised_error": start.error.value}
        # A sweep compares the configured systems, whichever others are saved.
        configured = [best_of(x for x in results if x.configured) for results in first_condition]
        configured_error = SystemSummary("", configured).error
        metrics |= development_metrics([x.development for x in configured], saved.unit)
        metrics |= {
            "accuracy": 100 - configured_error.value,
            "accuracy_error": configured_error.error,
        }
        metrics["scored_on"] = scored_on
        files = errors_for_sweeps([x.scored for x in configured], saved.unit)
    metrics |= metrics_by_condition.get("all") or {"labeled_gender": metrics_by_condition}
    metrics["skipped"] = source.corpus.skipped
    examples = _examples(fold, start.folds[0], best)
    report = Report(run.config.title, facts, tables, figures, examples=examples)
    return RunResults(saved, metrics, report, files)


def _outcome(start: SystemSummary, end: SystemSummary, unit: str, scored_on: str) -> dict[str, str]:
    if (p := end.p_against(start)) is None:
        return {"Errors": "Not measured, because no transcribed speech was held out."}
    before, after = start.error.value, end.error.value
    errors = (
        f"{before:.1f} in 100 {unit} from the transcripts alone, and {after:.1f} with the "
        f"untranscribed speech too, on the {scored_on} speech."
    )
    if p >= SIGNIFICANT or before == after:
        verdict = f"No. A difference of this size could be chance (p = {format_p(p)})."
    else:
        verdict = f"Yes, it is {'better' if after < before else 'worse'} (p = {format_p(p)})."
    if scored_on == "development":
        verdict += (
            " That speech also chose the model, which flatters it; data.test=0.1 avoids that."
        )
    return {"Errors": errors, "More than chance?": verdict}


def _advice(source: SpeechSource, saved: Recognizer, best: StageResult) -> str:
    advice = [TRANSCRIBE_MORE]
    if not best.scored or best.scored.errors.tokens < FEW_TOKENS:
        advice.append("More transcripts will also make these figures surer.")
    if saved.pipeline.front_end.name in ("mfcc", "plp"):
        advice.append("features=whisper usually makes far fewer errors.")
    if not (source.lm or any(source.text)):
        advice.append("If you have stories or a word list in the language, give them as data.text.")
    return " ".join(advice)


def _examples(fold: Fold, start: StageResult, end: StageResult) -> list[Table]:
    before, after = start.scored, end.scored
    if not (before and after):
        return []
    utterances = {
        utterance.id: utterance
        for utterance in (*fold.development.utterances, *fold.test.utterances)
    }
    names = sorted(after.references, key=lambda x: (after.mistakes[x] - before.mistakes[x], x))
    chosen = {
        names[round(quantile * (len(names) - 1))]: kind for kind, quantile in EXAMPLES.items()
    }
    rows: list[tuple[object, ...]] = []
    for name, kind in chosen.items():
        utterance = utterances[name]
        clip = Clip.of([(utterance, utterance.start, utterance.end or float("inf"))])
        rows.append((f"{kind}: {name}", clip, ""))
        rows.append(("said: " + " ".join(after.references[name]), "", ""))
        for label, scored in (("before", before), ("after", after)):
            rows.append(
                (f"{label}: {' '.join(scored.hypotheses[name])}", "", scored.mistakes[name])
            )
    caption = (
        "From the utterance that the untranscribed speech helped most to the one it helped least."
    )
    return [Table("Examples to listen to", ("utterance", "", "errors"), rows, caption)]
