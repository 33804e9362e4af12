"""Opening a stored model of any kind."""

import os
from pathlib import Path
from typing import Any

import sslspeech
from sslspeech.errors import InputError
from sslspeech.models import storage
from sslspeech.runtime.user_classes import ModuleSource, supplying

KINDS = {
    "classifier": "Classifier",
    "recognizer": "Recognizer",
    "topic classifier": "TopicClassifier",
}
# The class of an index, by the kind of the model that it was made with.
INDEX_KINDS = {"recognizer": "Index", "search embedding": "EncoderIndex"}


def load(
    path: str | os.PathLike[str],
    *,
    scorer: ModuleSource | None = None,
    front_end: ModuleSource | None = None,
) -> Any:
    """Load a model folder, the model of a run folder, or an index. It starts on the CPU.

    Nothing that the folder holds or names is imported or run.

    Args:
        path: The folder.
        scorer: For a recognizer with a network of your own, the network's class. It is called as
            `scorer(width, states, **arguments)`. An instance serves too, and is copied.
        front_end: The same for a front end of your own, called as `front_end(**arguments)`.

    Returns:
        A `Recognizer`, a `Classifier`, a `TopicClassifier`, an `Index` or an `EncoderIndex`.

    Raises:
        InputError: If the folder is missing, damaged or from a later release, or needs a class.

    Examples:
        >>> sslspeech.SemiSupervisedGMM(1).fit([[0], [1], [8], [9]], [0, 0, 1, 1]).save("model")
        >>> sslspeech.load("model").predict([[7]]).tolist()
        ['1']
    """
    with supplying(scorer=scorer, front_end=front_end):
        return _load(path)


def _load(path: str | os.PathLike[str]) -> Any:
    if (Path(path) / "index.json").is_file():
        return load_index(path)
    stored = storage.read_model(Path(path))
    if stored.kind not in KINDS:
        raise InputError(f"{path} holds a {stored.kind!r} model, which needs a newer sslspeech")
    with storage.reading(Path(path)):
        return getattr(sslspeech, KINDS[stored.kind]).from_stored(stored)


def load_index(path: str | os.PathLike[str]) -> Any:
    """Load the `Index` or the `EncoderIndex` in the folder `path`."""
    from sslspeech.retrieval.index_folder import IndexFolder

    if (kind := IndexFolder(Path(path)).kind) not in INDEX_KINDS:
        raise InputError(f"{path} is an index of a {kind!r}, which needs a newer sslspeech")
    return getattr(sslspeech, INDEX_KINDS[kind]).open(path)


def load_for(method: str, path: object) -> Any:
    """Load the model at `path`, and refuse it unless it has a method named `method`."""
    model = load(Path(str(path)).expanduser())
    if not hasattr(model, method):
        article = "an" if model.KIND[0] == "i" else "a"
        raise InputError(f"{path} is {article} {model.KIND}, which cannot {method}")
    return model
