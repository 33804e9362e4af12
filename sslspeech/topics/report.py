"""The report and metrics of topic classification and keyword discovery."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sslspeech.data.corpus import Segment
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.evaluation import plots
from sslspeech.evaluation.detection import det_curve
from sslspeech.evaluation.plots import MAX_CLASSES_DRAWN
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean
from sslspeech.features.batches import FeatureSet
from sslspeech.recognition.datasets import SpeechSource, describe_sets, describe_skipped
from sslspeech.topics.cross_validation import TokenizedCorpus, TopicValidation
from sslspeech.topics.keywords import commonest_word
from sslspeech.topics.model import TopicClassifier
from sslspeech.training.results import RunResults
from sslspeech.units.occurrences import find_occurrences
from sslspeech.units.report import example_clip, unit_table

KEYWORDS_PLAYED = 3
MAX_CURVES = 20


def results_of(
    title: str,
    source: SpeechSource,
    features: FeatureSet,
    ladder: Mapping[str, TopicValidation],
    saved: str,
    tokenized: TokenizedCorpus,
    model: TopicClassifier,
    words: Mapping[str, Sequence[Segment]],
) -> RunResults:
    """Return the model, metrics, report and files of a run of `topics`.

    `saved` names the model's row of the ladder.
    """
    validation = ladder[saved]
    facts = {
        "Data": source.description,
        "Utterances": describe_sets({"in all": features}),
        "Labeled": f"{len(validation.truth):,} documents of {len(validation.topics)} topics",
        "Saved model": f"{saved}; {len(model.svms.keys):,} n-grams, from all labeled documents",
        **describe_skipped(source.corpus),
    }
    rows = [
        (
            name,
            f"{system.eer:.1f}",
            system.accuracy,
            f"{100 - system.accuracy.value:.2f}",
            system.topics_with_keyword,
        )
        for name, system in ladder.items()
    ]
    header = ("system", "mean EER", "accuracy", "closed-set error", "topics with a keyword")
    caption = (
        f"In percent, by {len(set(validation.folds))}-fold cross-validation. A topic has a keyword "
        "if most held-out occurrences of its top n-gram are in that topic."
    )
    keywords, occurrences = _keywords(model, tokenized, features, words)
    details: list[Table | Figure] = [keywords, *_figures(validation)]
    if model.tokenizer.unit == "phones":
        details.append(unit_table(tokenized.paths, features))
    metrics = {
        **_as_json(validation),
        "accuracy_error": validation.accuracy.error,
        "systems": [{"name": name, **_as_json(system)} for name, system in ladder.items()],
        "topics": {
            topic: {
                "eer": eer,
                "keyword_in_topic": validation.in_topic[topic],
                "keyword_occurrences": validation.occurrences[topic],
            }
            for topic, eer in zip(validation.topics, validation.eers, strict=True)
        },
        "skipped": source.corpus.skipped,
    }
    tables = [Table("Systems", header, rows, caption), _topic_table(validation)]
    report = Report(title, facts, tables, details)
    return RunResults(model, metrics, report, {"keywords.csv": occurrences})


def add_learning_curve(results: RunResults, curve: Mapping[int, Sequence[Mean]]) -> None:
    """Add to a run's metrics and report the accuracy that fewer labels would have given."""
    results.metrics["accuracy_by_labels_per_topic"] = {
        str(size): {"labels_alone": alone.value, "self_training": both.value}
        for size, (alone, both) in curve.items()
    }
    if curve:
        caption = "Percent correct on the other documents, over random choices of the labeled ones."
        header = ("labeled documents per topic", "labels alone", "with self-training")
        rows = [(size, *accuracies) for size, accuracies in curve.items()]
        table = Table("Few labels", header, rows, caption)
        results.report.results = [*results.report.results, table]


def _as_json(found: TopicValidation) -> dict[str, Any]:
    return {
        "eer": found.eer,
        "accuracy": found.accuracy.value,
        "topics_with_keyword": found.topics_with_keyword,
    }


def _topic_table(found: TopicValidation) -> Table:
    rows = []
    for i, topic in enumerate(found.topics):
        keyword = f"{found.in_topic[topic]} of {found.occurrences[topic]}"
        rows.append((topic, (found.truth == i).sum(), f"{found.eers[i]:.1f}", keyword))
    return Table("Topics", ("topic", "documents", "EER", "top keyword in topic"), rows, "Held out.")


def _figures(found: TopicValidation) -> list[Figure]:
    topics = list(enumerate(found.topics))[:MAX_CURVES]
    curves = {topic: det_curve(found.scores[:, i], found.truth == i) for i, topic in topics}
    figures = [Figure("Detection error trade-off", plots.det(curves), "Held out.")]
    if len(found.topics) <= MAX_CLASSES_DRAWN:
        counts = np.zeros((len(found.topics),) * 2, int)
        np.add.at(counts, (found.truth, found.scores.argmax(1)), 1)
        figures.append(Figure("Confusions", plots.confusions(counts, found.topics)))
    return figures


def _keywords(
    model: TopicClassifier,
    tokenized: TokenizedCorpus,
    features: FeatureSet,
    words: Mapping[str, Sequence[Segment]],
) -> tuple[Table, str]:
    """Return a table of each topic's best few keywords, and CSV of every occurrence of all."""
    by_ngram = find_occurrences((x.tokens for x in model.keywords), tokenized.paths)
    utterances = {u.id: u for u in features.utterances}
    rows: list[list[object]] = []
    listed = []
    for topic in model.labels:
        for rank, keyword in enumerate((x for x in model.keywords if x.topic == topic), 1):
            occurrences = by_ngram[keyword.tokens]
            text = " ".join(keyword.tokens)
            listed += [
                (topic, rank, text, name, f"{start:.2f}", f"{end:.2f}")
                for name, start, end in occurrences
            ]
            if rank <= KEYWORDS_PLAYED:
                rows.append([topic, text, example_clip(occurrences, utterances), len(occurrences)])
                if words:
                    word, share = commonest_word(occurrences, words) or ("", 0)
                    rows[-1] += [word, f"{100 * share:.0f}"]
    header: tuple[str, ...] = ("topic", "units", "listen", "times")
    if words:
        header += ("word", "precision (%)")
    caption = "Of the saved model, in all the audio. keywords.csv has every occurrence's time."
    csv_text = format_csv(("topic", "rank", "keyword", "id", "start", "end"), listed)
    return Table("Keywords", header, rows, caption), csv_text
