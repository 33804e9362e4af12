"""GMMs and GMM-HMMs for speech with few transcripts. `__all__` is the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from sslspeech.errors import InputError

if TYPE_CHECKING:
    from sslspeech.api.loading import load
    from sslspeech.api.recognizer import Recognizer
    from sslspeech.api.scoring import score
    from sslspeech.api.segmenting import segment
    from sslspeech.classification.estimator import SemiSupervisedGMM
    from sslspeech.classification.model import Classifier
    from sslspeech.evaluation.scores import Scores
    from sslspeech.fsa.lattice.word_lattice import Lattice
    from sslspeech.fsa.lm.arpa import read_arpa
    from sslspeech.models.gmm import GMMBank
    from sslspeech.models.hmm import HMM
    from sslspeech.retrieval.encoder_index.model import EncoderIndex
    from sslspeech.retrieval.model import Index
    from sslspeech.topics.model import TopicClassifier

__version__ = "0.1.0"
__all__ = [
    "HMM",
    "Classifier",
    "EncoderIndex",
    "GMMBank",
    "Index",
    "InputError",
    "Lattice",
    "Recognizer",
    "Scores",
    "SemiSupervisedGMM",
    "TopicClassifier",
    "load",
    "read_arpa",
    "score",
    "segment",
]

# Imported on first use, so that the command starts without torch.
_HOMES = {
    "Classifier": "classification.model",
    "EncoderIndex": "retrieval.encoder_index.model",
    "GMMBank": "models.gmm",
    "HMM": "models.hmm",
    "Index": "retrieval.model",
    "Lattice": "fsa.lattice.word_lattice",
    "Recognizer": "api.recognizer",
    "Scores": "evaluation.scores",
    "SemiSupervisedGMM": "classification.estimator",
    "TopicClassifier": "topics.model",
    "load": "api.loading",
    "read_arpa": "fsa.lm.arpa",
    "score": "api.scoring",
    "segment": "api.segmenting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sslspeech' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sslspeech.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
