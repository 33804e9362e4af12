"""Turning a recognizer into the JSON values, tensors and files of a model folder, and back."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import torch

from sslspeech import migrations
from sslspeech.alignment.boundaries import BoundaryModel
from sslspeech.data.lexicon import Lexicon
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs.open_grammar import OpenVocabulary
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.graphs.triphone_loop import Triphones
from sslspeech.fsa.lm.ngram import NgramLM
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.storage import OPEN_KEY, StoredModel, with_prefix
from sslspeech.recognition.decoder import DecodingOptions
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.known_speech import KnownSpeech

T = TypeVar("T")


def store_recognizer(recognizer: Any) -> StoredModel:
    """Return a recognizer as JSON values, tensors and files."""
    tensors: dict[str, torch.Tensor] = {}

    def add_tensors(prefix: str, part: dict[str, torch.Tensor]) -> None:
        tensors.update({f"{prefix}.{key}": tensor.clone() for key, tensor in part.items()})

    def add_arrays(prefix: str, part: dict[str, np.ndarray]) -> None:
        tensors.update({f"{prefix}.{key}": torch.tensor(array) for key, array in part.items()})

    settings: dict[str, Any] = {
        "unit": recognizer.unit,
        "noisy": recognizer.noisy,
        "members": recognizer.members,
        "decoding": asdict(recognizer.decoding),
        "phones": recognizer.lang.phones,
        **recognizer.lang.lexicon.stored(),
        "lms": {unit: lm.words for unit, lm in recognizer.lms.items()},
    }
    settings["listener"], pipeline_tensors, files = recognizer.pipeline.stored()
    settings["acoustic"], acoustic_tensors = recognizer.acoustic.stored()
    files |= recognizer.acoustic.files
    add_tensors("listener", pipeline_tensors)
    add_tensors("acoustic", acoustic_tensors)
    for unit, lm in recognizer.lms.items():
        add_arrays(unit, lm.arrays())
    if recognizer.for_search:
        inner = recognizer.for_search.stored()
        settings["for_search"] = inner.settings
        tensors.update(inner.tensors_under("for_search"))
        files |= inner.files
    if recognizer.boundaries:
        settings["boundaries"], boundary_tensors = recognizer.boundaries.stored()
        add_tensors("boundaries", boundary_tensors)
    if recognizer.loop:
        add_arrays("loop", vars(recognizer.loop))
    if recognizer.open_vocabulary:
        settings[OPEN_KEY], vocabulary_arrays = recognizer.open_vocabulary.stored()
        add_arrays(OPEN_KEY, vocabulary_arrays)
    if recognizer.known_speech:
        add_arrays("known_speech", vars(recognizer.known_speech))
    return StoredModel(recognizer.KIND, settings, tensors, files)


def rebuild_recognizer(cls: Callable[..., T], stored: StoredModel) -> T:
    """Return a recognizer of the class `cls`, from what `store_recognizer` of any release gave."""
    tensors = stored.tensors
    settings = migrations.recognizer_settings(stored.settings, tensors)

    def arrays(prefix: str) -> dict[str, np.ndarray]:
        return {key: tensor.numpy() for key, tensor in with_prefix(tensors, prefix).items()}

    lms = {
        unit: NgramLM.from_arrays(words, arrays(unit)) for unit, words in settings["lms"].items()
    }
    loop_arrays = arrays("loop")
    fingerprints = arrays("known_speech")
    pipeline = FeaturePipeline.from_stored(
        settings["listener"], with_prefix(tensors, "listener"), stored.files
    )
    acoustic = AcousticModel.from_stored(
        settings["acoustic"], with_prefix(tensors, "acoustic"), stored.files
    )
    lang = Lang(Lexicon.from_stored(settings), settings["phones"])
    beams = Beams(**settings["decoding"]["beams"])
    decoding = DecodingOptions(**{**settings["decoding"], "beams": beams})
    loop = Triphones(**loop_arrays) if loop_arrays else None
    for_search = None
    if "for_search" in settings:
        for_search = rebuild_recognizer(cls, stored.inner("for_search"))
    timing = settings.get("boundaries")
    boundaries = timing and BoundaryModel.from_stored(timing, with_prefix(tensors, "boundaries"))
    open_vocabulary = None
    if OPEN_KEY in settings:
        open_vocabulary = OpenVocabulary.from_stored(settings[OPEN_KEY], arrays(OPEN_KEY))
    return cls(
        pipeline,
        acoustic,
        lang,
        lms,
        settings["unit"],
        decoding,
        settings["noisy"],
        loop=loop,
        members=settings["members"],
        for_search=for_search,
        boundaries=boundaries,
        open_vocabulary=open_vocabulary,
        known_speech=KnownSpeech(**fingerprints) if fingerprints else None,
    )
