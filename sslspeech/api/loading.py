"""Opening a stored model of any kind."""

import os
from pathlib import Path
from typing import Any

import sslspeech
from sslspeech.errors import InputError
from sslspeech.models import storage

KINDS = {
    "classifier": "Classifier",
    "recognizer": "Recognizer",
    "topic classifier": "TopicClassifier",
}
INDEX_KINDS = {"recognizer": "Index", "search embedding": "EncoderIndex"}  # By its model's.


def load(path: str | os.PathLike[str]) -> Any:
    """Load a model folder, the model of a run folder, or an index."""
    if (Path(path) / "index.json").is_file():
        return load_index(path)
    stored = storage.read_model(Path(path))
    if stored.kind not in KINDS:
        raise InputError(f"{path} holds a {stored.kind!r} model, which needs a newer sslspeech")
    with storage.reading(Path(path)):
        model = getattr(sslspeech, KINDS[stored.kind]).from_stored(stored)
    if KINDS[stored.kind] == "TopicClassifier":
        model.tokenizer = sslspeech.Recognizer(**vars(model.tokenizer))
    return model


def load_index(path: str | os.PathLike[str]) -> Any:
    """Load an index of either kind."""
    from sslspeech.retrieval.index_folder import IndexFolder

    if (kind := IndexFolder(Path(path)).kind) not in INDEX_KINDS:
        raise InputError(f"{path} is an index of a {kind!r}, which needs a newer sslspeech")
    return getattr(sslspeech, INDEX_KINDS[kind]).open(path)


def load_for(method: str, path: object) -> Any:
    """Load a model that has `method`."""
    model = load(Path(str(path)).expanduser())
    if not hasattr(model, method):
        raise InputError(
            f"{path} is a{'n' * (model.KIND[0] == 'i')} {model.KIND}, which cannot {method}"
        )
    return model
