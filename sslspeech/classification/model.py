"""A trained classifier, with everything needed to apply it to new tables or recordings."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from sslspeech.classification.phone_vectors import extract_phone_vectors
from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import CorpusOptions
from sslspeech.data.readers import read_corpus
from sslspeech.data.tables.layout import Columns, TableOptions, prediction_columns
from sslspeech.data.tables.reader import read_table
from sslspeech.errors import InputError
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.extraction import AudioFrontEnd, rebuild_front_end, store_front_end
from sslspeech.models import storage
from sslspeech.models.gmm import GMMBank


class Prediction(NamedTuple):
    """A row's most probable label, and that label's probability."""

    id: str
    label: str
    confidence: float


@dataclass(frozen=True)
class Classifier:
    """A trained classifier of a table's rows, or of the phones of segmented speech.

    `sslspeech.load` returns one for a model from `+experiment=classify` or `SemiSupervisedGMM`.

    Attributes:
        bank: The mixtures. `bank.to("cuda")` moves prediction to a GPU.
        classes: The label of each of the bank's classes.
        columns: The layout of the table that it was trained on.
        temperature: Divides log-probabilities, so that confidences match held-out accuracy.
        front_end: For a model trained on speech, how audio becomes features.
        tier: For a model trained on TextGrids, the tier that was named in training.

    Examples:
        >>> rows, labels = [[0.0], [0.4], [5.0], [5.4]], ["low", "low", "high", "high"]
        >>> sslspeech.SemiSupervisedGMM(1, objective="mle").fit(rows, labels).save("model")
        >>> classifier = sslspeech.load("model")
        >>> classifier.classes
        ['high', 'low']
        >>> classifier.predict([[0.3], [4.8]]).tolist()
        ['low', 'high']
    """

    KIND = "classifier"

    bank: GMMBank
    classes: Sequence[str]
    columns: Columns
    temperature: float = 1.0
    front_end: AudioFrontEnd | None = None
    tier: str | None = None

    def predict_proba(self, features: ArrayLike) -> np.ndarray:
        """Return the probability of each class for each row.

        Args:
            features: Rows [N, D], as an array, a tensor or a data frame. A data frame's columns are
                matched by name, if the training table had names.

        Returns:
            The probabilities [N, classes], in the order of `classes`.

        Raises:
            InputError: If the rows do not have the model's features, or a value is not a finite
                number or is too large.
        """
        rows = torch.from_numpy(self._matrix(features))
        probabilities = (self.bank.log_posteriors(rows) / self.temperature).softmax(1).cpu().numpy()
        bad_rows = np.flatnonzero(~np.isfinite(probabilities).all(1))
        if len(bad_rows):
            row = bad_rows[0]
            raise InputError(f"row {row + 1} holds a value that is not finite, or is too large")
        return probabilities

    def predict(self, features: ArrayLike) -> np.ndarray:
        """Return the most probable label of each row.

        Args:
            features: Rows [N, D], as for `predict_proba`.

        Returns:
            The labels [N], as strings.

        Raises:
            InputError: If `predict_proba` refuses the rows.
        """
        return np.array(self.classes)[self.predict_proba(features).argmax(1)]

    def classify(self, path: str | os.PathLike[str], **options: Any) -> list[Prediction]:
        """Classify every row of a table or, for a speech model, every phone of a corpus.

        Args:
            path: The table, recording or folder.
            **options: `encoding`; for a table `header`, `decimal`, `id_column` and
                `ignore_columns`; for speech `tier` and `channel`.

        Returns:
            The `id`, `label` and `confidence` of each row or phone. A phone's id is
            `utterance:start-end`, in seconds.

        Raises:
            InputError: If the input cannot be read or lacks the model's features, if an option does
                not apply to it, or if it is speech and the model was trained on a table.
        """
        path = Path(path)
        is_speech = path.is_dir() or is_audio(path)
        allowed = (CorpusOptions if is_speech else TableOptions).__dataclass_fields__
        for name in options.keys() - allowed.keys():
            raise InputError(f"{name} does not apply to {'speech' if is_speech else 'a table'}")
        if not is_speech:
            table = read_table(path, TableOptions(**options), self.columns)
            ids, features = table.ids, table.features
        elif self.front_end is None:
            raise InputError(f"this model was trained on a table, and {path} is not one")
        else:
            if isinstance(self.front_end, EncoderFrontEnd):
                self.front_end.encoder.device = self.bank.owners.device
            reading = CorpusOptions(**{"tier": self.tier, **options})
            tokens = extract_phone_vectors(read_corpus(path, reading), self.front_end)
            spans = zip(tokens.utterances, tokens.segments, strict=True)
            ids = [f"{utterance.id}:{s.start:.3f}-{s.end:.3f}" for utterance, s in spans]
            features = tokens.features.numpy()
        probabilities = self.predict_proba(features)
        best = zip(ids, probabilities.argmax(1), probabilities.max(1).tolist(), strict=True)
        return [Prediction(name, self.classes[index], chance) for name, index, chance in best]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model folder that `sslspeech.load` and the commands read.

        Args:
            path: The folder. A model that is already there is replaced.

        Raises:
            InputError: If `path` is a file, or a folder that holds anything but a model.
        """
        front_end, tensors, files = (
            store_front_end(self.front_end) if self.front_end else (None, {}, {})
        )
        settings = {
            "bank": storage.describe_bank(self.bank),
            "classes": list(self.classes),
            "columns": asdict(self.columns),
            "temperature": self.temperature,
            "front_end": front_end,
            "tier": self.tier,
        }
        stored = storage.StoredModel(self.KIND, settings, self.bank.state_dict() | tensors, files)
        storage.write_model(Path(path), stored)

    @classmethod
    def from_stored(cls, stored: storage.StoredModel) -> "Classifier":
        """Rebuild a classifier from what `save` stored."""
        settings = stored.settings
        described = settings["front_end"]
        front_end: Any = described and rebuild_front_end(described, stored.tensors, stored.files)
        return cls(
            storage.rebuild_bank(settings["bank"], stored.tensors),
            settings["classes"],
            Columns(**settings["columns"]),
            settings["temperature"],
            front_end,
            settings["tier"],
        )

    def _matrix(self, features: Any) -> np.ndarray:
        if hasattr(features, "columns") and self.columns.names:
            names = [str(name) for name in features.columns]
            source = Path("the data frame")
            layout = prediction_columns(source, names, len(names), TableOptions(), self.columns)
            features = features[[features.columns[index] for index in layout.features]]
        elif isinstance(features, torch.Tensor):
            features = features.detach().cpu().numpy()
        try:
            matrix = np.array(features, dtype=np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"the features are not all numbers: {error}") from None
        if matrix.shape[1:] != (self.bank.gaussians.dimension,):
            raise InputError(
                f"expected rows of {self.bank.gaussians.dimension} features, "
                f"not an array of shape {matrix.shape}"
            )
        return matrix
