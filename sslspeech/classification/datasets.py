"""The `data` and `features` configs, turned into a dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from sslspeech.classification.config import RowsConfig
from sslspeech.classification.phone_vectors import extract_phone_vectors
from sslspeech.data.audio import is_audio
from sslspeech.data.copies import skip_copies
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpora.waveform import generate_waveform
from sslspeech.data.in_memory import is_listing
from sslspeech.data.readers import read_corpus
from sslspeech.data.silence import skip_silent
from sslspeech.data.tables.labels import index_labels
from sslspeech.data.tables.layout import Columns
from sslspeech.data.tables.reader import read_table
from sslspeech.data.tables.splits import Dataset
from sslspeech.errors import InputError
from sslspeech.features.extraction import AudioFrontEnd, Precomputed
from sslspeech.features.settings import FOR_SEGMENTS, FeaturesConfig, new_front_end


@dataclass(frozen=True)
class ClassifierData:
    """A dataset, with what a model needs to read more data like it.

    Attributes:
        description: Where it came from, for the report.
        skipped: Utterances that were left out, by id, with the reason.
    """

    dataset: Dataset
    description: str
    columns: Columns
    front_end: AudioFrontEnd | None = None
    skipped: Mapping[str, str] = field(default_factory=dict)


def load_classifier_data(
    data: RowsConfig, features: FeaturesConfig, seed: int, device: torch.device
) -> ClassifierData:
    """Read `data.path`, or else the named corpus, or else draw from the Waveform generator."""
    if data.path is not None:
        path = data.path
    elif data.name == "waveform":
        rows = generate_waveform(data.rows, seed)
        dataset = Dataset(rows.features, rows.labels, ["0", "1", "2"])
        columns = Columns.of_features(rows.features.shape[1])
        return ClassifierData(dataset, "the Waveform generator (synthetic)", columns)
    elif data.name is None:
        raise InputError("set data.path to your table, or to a folder of segmented recordings")
    else:
        path = locate(data.name)

    if path.is_dir() or is_audio(path) or is_listing(path):
        corpus = read_corpus(path, data.corpus_options())
        skip_silent(corpus)
        skip_copies(corpus)
        front_end = new_front_end(features, corpus, device, FOR_SEGMENTS)
        if isinstance(front_end, Precomputed):
            raise InputError("a phone classifier needs audio, not precomputed features")
        tokens = extract_phone_vectors(corpus, front_end)
        classes, labels = index_labels([segment.label for segment in tokens.segments])
        dataset = Dataset(tokens.features, labels, classes, tokens.utterances)
        columns = Columns.of_features(tokens.features.shape[1])
        extra: dict[str, Any] = {"front_end": front_end, "skipped": corpus.skipped}
    else:
        table = read_table(path, data.table_options())
        classes, labels = index_labels(table.labels)
        dataset = Dataset(torch.from_numpy(table.features), labels, classes)
        columns = table.columns
        extra = {}
        _check_labels(path, dataset, columns)

    if data.classes:
        dataset = dataset.only(data.classes)
    if len(dataset.classes) < 2:
        raise InputError(f"{path} needs labels of two classes or more, not {list(dataset.classes)}")
    synthetic = " (synthetic)" if data.name == "waveform_uci" and data.path is None else ""
    return ClassifierData(dataset, f"{path}{synthetic}", columns, **extra)


def _check_labels(path: Path, dataset: Dataset, columns: Columns) -> None:
    """Catch a column of measurements or ids that was taken for the labels."""
    labeled = int((dataset.labels >= 0).sum())
    if len(dataset.classes) > max(20, 0.75 * labeled) and columns.label is not None:
        raise InputError(
            f"{path}: {columns.describe(columns.label)} has {len(dataset.classes)} different "
            f"values in {labeled} rows, so it cannot be the labels; set data.label_column"
        )
