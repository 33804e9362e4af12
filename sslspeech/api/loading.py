"""Opening a stored model of any kind."""

import os
from pathlib import Path

from sslspeech.api.classifier import Classifier
from sslspeech.errors import InputError
from sslspeech.models.storage import read_model


def load(path: str | os.PathLike[str]) -> Classifier:
    """Load a model folder, or the model of a run folder."""
    stored = read_model(Path(path))
    if stored.kind != Classifier.KIND:
        raise InputError(f"{path} holds a {stored.kind!r} model, which needs a newer sslspeech")
    try:
        return Classifier.from_stored(stored)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
