"""GMMs and GMM-HMMs for speech with few transcripts. `__all__` is the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from sslspeech.errors import InputError

if TYPE_CHECKING:
    from sslspeech.api.classifier import Classifier
    from sslspeech.api.estimator import SemiSupervisedGMM
    from sslspeech.api.index import Index
    from sslspeech.api.loading import load
    from sslspeech.api.recognizer import Recognizer
    from sslspeech.api.topic_classifier import TopicClassifier
    from sslspeech.fsa.arpa import read_arpa
    from sslspeech.fsa.lattice import Lattice
    from sslspeech.models.gmm import GMMBank
    from sslspeech.models.hmm import HMM

__version__ = "0.1.0"
__all__ = [
    "HMM",
    "Classifier",
    "GMMBank",
    "Index",
    "InputError",
    "Lattice",
    "Recognizer",
    "SemiSupervisedGMM",
    "TopicClassifier",
    "load",
    "read_arpa",
]

# Imported on first use, so that the command starts without torch.
_HOMES = {
    "Classifier": "api.classifier",
    "GMMBank": "models.gmm",
    "HMM": "models.hmm",
    "Index": "api.index",
    "Lattice": "fsa.lattice",
    "Recognizer": "api.recognizer",
    "SemiSupervisedGMM": "api.estimator",
    "TopicClassifier": "api.topic_classifier",
    "load": "api.loading",
    "read_arpa": "fsa.arpa",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sslspeech' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sslspeech.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
