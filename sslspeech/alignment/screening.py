"""Telling the user of audio that cannot be aligned, and of text that does not match."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

from sslspeech.alignment.results import AlignedUtterance, Mismatch
from sslspeech.data.corpus import Corpus, Utterance, describe_untranscribed
from sslspeech.data.silence import require_sound
from sslspeech.errors import name_some
from sslspeech.fsa.graphs.phone_graph import Lang

log = logging.getLogger(__name__)

MOST_LISTED = 100
# A tier's text does not fit its audio if its median confidence is below either of these.
LEAST_CONFIDENCE = 0.15
LEAST_SHARE_OF_USUAL = 0.35
SAMPLE_OF_A_TIER = 4
MOST_SAMPLED = 200


def transcribed_part(corpus: Corpus, lang: Lang) -> Corpus:
    """Return the corpus's transcribed utterances, and warn of words that cannot be pronounced."""
    for utterance in corpus.utterances:
        if utterance.text is None and utterance.tier is None:
            corpus.skip(utterance.id, f"{utterance.audio} has no transcript")
    if awaiting := describe_untranscribed(corpus.utterances):
        log.info("left out, as untranscribed: %s", awaiting)
    kept = [utterance for utterance in corpus.utterances if utterance.text is not None]
    if not kept:
        raise corpus.nothing_usable("transcribed speech")
    lang.warn_of_unknown(w for u in kept for w in lang.lexicon.tokenize(u.text or ""))
    return replace(corpus, utterances=kept)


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
    """Log one warning with the times of a recording's mismatches, if it has any."""
    places = []
    for mismatch in mismatches:
        times = f"{mismatch.start:.1f}"
        if mismatch.start < mismatch.end:
            times += f"-{mismatch.end:.1f}"
        places.append(f"{times} s ({mismatch.kind})")
    if places:
        listed = name_some(places, MOST_LISTED)
        log.warning("%s: speech and transcript do not match at %s", recording, listed)


def warn_of_misfits(
    utterances: Sequence[Utterance], aligned: Mapping[str, AlignedUtterance]
) -> None:
    """Name each file, and each tier, whose text as a whole is not what its audio says."""
    groups = _by_tier([u for u in utterances if u.id in aligned])
    fits = {place: median(_fit(aligned[u.id]) for u in group) for place, group in groups.items()}
    least = max(LEAST_CONFIDENCE, LEAST_SHARE_OF_USUAL * median(fits.values() or [0]))
    misfits = [
        file.name if tier is None else f"the tier {tier!r} of {file.name}"
        for (file, tier), fit in fits.items()
        if fit < least
    ]
    if misfits:
        log.warning(
            "the text does not fit the audio in %s. It may be a translation, codes, or another "
            "recording's; to choose tiers, set data.tier or --tier",
            name_some(misfits, MOST_LISTED),
        )


def sample_of_tiers(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Return a few utterances of each tier that has several, for `warn_of_misfits`."""
    samples = []
    for (_, tier), group in _by_tier(utterances).items():
        if tier and len(group) > 2:
            step = max(1, len(group) // SAMPLE_OF_A_TIER)
            samples.append(group[::step][:SAMPLE_OF_A_TIER])
    return [u for sample in samples[: MOST_SAMPLED // SAMPLE_OF_A_TIER] for u in sample]


def _by_tier(utterances: Sequence[Utterance]) -> dict[tuple[Path, str | None], list[Utterance]]:
    groups: dict[tuple[Path, str | None], list[Utterance]] = {}
    for u in utterances:
        groups.setdefault((u.annotation or u.audio, u.tier), []).append(u)
    return groups


def _fit(aligned: AlignedUtterance) -> float:
    """Return the mean confidence of an utterance's words. One that is not spoken counts as 0."""
    count = len(aligned.words) + sum(len(x.text.split()) for x in aligned.mismatches)
    return sum(word.confidence for word in aligned.words) / count if count else 1.0
