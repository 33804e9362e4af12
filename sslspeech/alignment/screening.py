"""Telling the user of audio that cannot be aligned, and of text that does not match."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.alignment.results import Mismatch
from sslspeech.data.corpus import Corpus
from sslspeech.data.silence import require_sound
from sslspeech.errors import name_some

log = logging.getLogger(__name__)

MOST_LISTED = 100


def audible_part(corpus: Corpus) -> Corpus:
    """Skip and list the silent utterances, in which any transcript would fit anywhere."""
    kept = []
    for utterance in corpus.utterances:
        with corpus.skipping(utterance.id):
            if not utterance.is_precomputed:
                require_sound(utterance)
            kept.append(utterance)
    if not kept:
        raise corpus.nothing_usable("audio")
    return replace(corpus, utterances=kept)


def warn_of_mismatches(recording: str, mismatches: Sequence[Mismatch]) -> None:
    """One warning with their times, if there are any."""
    places = [
        f"{x.start:.1f}" + f"-{x.end:.1f}" * (x.start < x.end) + f" s ({x.kind})"
        for x in mismatches
    ]
    if places:
        listed = name_some(places, MOST_LISTED)
        log.warning("%s: speech and transcript do not match at %s", recording, listed)
