"""The one pseudo-labeler: it recognizes untranscribed speech, and aligns it with the rest."""

import logging
from collections.abc import Mapping, Sequence

from torch import Tensor

from sslspeech.errors import name_some
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.recognition.decoder import Decoder
from sslspeech.recognition.selection.hypotheses import OVERLAP, Hypothesis

log = logging.getLogger(__name__)


def recognize(decoder: Decoder, features: FeatureSet, overlap: float = OVERLAP) -> list[Hypothesis]:
    """Return a hypothesis for each utterance, except those whose search reached no end."""
    lattices = decoder(features) if features.utterances else ()
    return [Hypothesis.of(u.id, lattice, overlap) for u, lattice in lattices if not lattice.partial]


def align(
    decoder: Decoder,
    features: FeatureSet,
    transcripts: Mapping[str, Sequence[str]],
    hypotheses: Sequence[Hypothesis],
) -> tuple[TranscribedSpeech, Tensor | None]:
    """Align true and machine transcripts, and return them with the speakers' transforms.

    Speech that has neither is left out, with a warning.
    """
    words = {**transcripts, **{x.id: decoder.grammar.transcript(x.words) for x in hypotheses}}
    if lost := sorted(u.id for u in features.utterances if u.id not in words):
        log.warning("not learned from, as the search reached no end: %s", name_some(lost))
    speech = TranscribedSpeech(features, words, decoder.lang).part(dict.fromkeys(words, 1.0))
    return speech, align_adapted(decoder.model, speech)


def confidences_of(hypotheses: Sequence[Hypothesis]) -> dict[str, Sequence[float]]:
    """Return the confidence of each word of each hypothesis, by utterance id."""
    return {hypothesis.id: hypothesis.word_confidences for hypothesis in hypotheses}
