"""GMMs and GMM-HMMs for speech with few transcripts. `__all__` is the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from sslspeech.errors import InputError

if TYPE_CHECKING:
    from sslspeech.api.aligning import align
    from sslspeech.api.loading import load
    from sslspeech.api.scoring import score
    from sslspeech.api.segmenting import segment
    from sslspeech.classification.estimator import SemiSupervisedGMM
    from sslspeech.classification.model import Classifier
    from sslspeech.data.in_memory import AudioUtterance
    from sslspeech.estimation.accumulation import accumulate
    from sslspeech.estimation.hmm_statistics import accumulate_states
    from sslspeech.estimation.objectives import Objective
    from sslspeech.evaluation.scores import Scores
    from sslspeech.experiments.from_python import Run, train
    from sslspeech.fsa.graphs.arcs import HmmGraph
    from sslspeech.fsa.lattice.word_lattice import Lattice
    from sslspeech.fsa.lm.arpa import read_arpa
    from sslspeech.models.gmm import GMMBank
    from sslspeech.models.hmm import HMM
    from sslspeech.models.paths import forward_backward, mmi_loss, smbr_loss, viterbi
    from sslspeech.recognition.model import Recognizer
    from sslspeech.recognition.training.batches import Batch, Batches
    from sslspeech.recognition.training.regime import ScorerTraining
    from sslspeech.retrieval.encoder_index.model import EncoderIndex
    from sslspeech.retrieval.model import Index
    from sslspeech.topics.model import TopicClassifier

__version__ = "0.4.0"
__all__ = [
    "HMM",
    "AudioUtterance",
    "Batch",
    "Batches",
    "Classifier",
    "EncoderIndex",
    "GMMBank",
    "HmmGraph",
    "Index",
    "InputError",
    "Lattice",
    "Objective",
    "Recognizer",
    "Run",
    "ScorerTraining",
    "Scores",
    "SemiSupervisedGMM",
    "TopicClassifier",
    "accumulate",
    "accumulate_states",
    "align",
    "forward_backward",
    "load",
    "mmi_loss",
    "read_arpa",
    "score",
    "segment",
    "smbr_loss",
    "train",
    "viterbi",
]

# Imported on first use, so that the command starts without torch.
_HOMES = {
    "AudioUtterance": "data.in_memory",
    "Batch": "recognition.training.batches",
    "Batches": "recognition.training.batches",
    "Classifier": "classification.model",
    "EncoderIndex": "retrieval.encoder_index.model",
    "GMMBank": "models.gmm",
    "HMM": "models.hmm",
    "HmmGraph": "fsa.graphs.arcs",
    "Index": "retrieval.model",
    "Lattice": "fsa.lattice.word_lattice",
    "Objective": "estimation.objectives",
    "Recognizer": "recognition.model",
    "Run": "experiments.from_python",
    "ScorerTraining": "recognition.training.regime",
    "Scores": "evaluation.scores",
    "SemiSupervisedGMM": "classification.estimator",
    "TopicClassifier": "topics.model",
    "accumulate": "estimation.accumulation",
    "accumulate_states": "estimation.hmm_statistics",
    "align": "api.aligning",
    "forward_backward": "models.paths",
    "load": "api.loading",
    "mmi_loss": "models.paths",
    "read_arpa": "fsa.lm.arpa",
    "score": "api.scoring",
    "segment": "api.segmenting",
    "smbr_loss": "models.paths",
    "train": "experiments.from_python",
    "viterbi": "models.paths",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sslspeech' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sslspeech.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
