"""Made-up voices and rooms, for a model that has few real ones to learn from."""

import logging
from dataclasses import replace

import numpy as np

from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.front_end import CepstralFrontEnd, Reverberation

log = logging.getLogger(__name__)

# The ranges from which each copy's frequency warp and reverberation are drawn.
WARPS = (0.86, 1.14)
ROOM_SECONDS = (0.2, 1.5)
ROOM_DECIBELS = (-12.0, 0.0)


def with_perturbed_copies(
    speech: TranscribedSpeech, seed: int, in_rooms: bool = True
) -> TranscribedSpeech:
    """Return the speech plus a copy of each utterance, randomly warped and in a random room.

    A copy starts from its original's alignment. Only cepstra can be altered in this way.
    """
    if not isinstance(speech.features.front_end, CepstralFrontEnd):
        log.info("perturbed copies of the speech are left out: they are made of cepstra")
        return speech
    features = speech.features
    random = np.random.default_rng(seed)
    copies = {
        u.id: replace(u, id=f"{u.id}, altered", speaker=f"{u.id}, altered")
        for u in features.utterances
    }
    warps = dict(features.warps)
    rooms = {}
    for copy in copies.values():
        warps[copy.speaker] = float(random.uniform(*WARPS))
        rooms[copy.speaker] = Reverberation(
            random.uniform(*ROOM_SECONDS), 10 ** (random.uniform(*ROOM_DECIBELS) / 10)
        )
    corpus = replace(features.corpus, utterances=[*features.utterances, *copies.values()])
    copied_words = {copy.id: speech.transcripts[name] for name, copy in copies.items()}
    words = {**speech.transcripts, **copied_words}
    features = replace(features, corpus=corpus, warps=warps, rooms=rooms if in_rooms else {})
    both = TranscribedSpeech(features, words, speech.lang)
    both.alignments = speech.alignments
    both.alignments.update((copies[name].id, x) for name, x in speech.alignments.items())
    return both
