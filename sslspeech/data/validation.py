"""What a corpus holds, and everything that is wrong with it."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sslspeech.data.audio import audio_info, faults_of, read_audio
from sslspeech.data.corpus import LONGEST_TRAINING_UTTERANCE, Corpus, Utterance
from sslspeech.data.formats.archives import read_features
from sslspeech.data.lexicon import NEEDS_LEXICON, Lexicon
from sslspeech.data.silence import require_sound
from sslspeech.data.tokenizer import TAG
from sslspeech.errors import InputError, name_some
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

FRAME_RATE = 100  # The default; precomputed features are taken to have it too.
STATES_PER_PHONE = 3
BLOCK_SECONDS = 120.0
CLIPPED_SHARE = 0.01
MANY_CLIPS = 10


@dataclass
class CorpusSummary:
    """Facts about a corpus by name, and its problems as (what it is about, what is wrong)."""

    facts: dict[str, str] = field(default_factory=dict)
    problems: list[tuple[str, str]] = field(default_factory=list)


def check_corpus(
    corpus: Corpus, lexicon: Lexicon, letters: str | None, most_phones: int
) -> CorpusSummary:
    """Read every utterance, and compare its transcript with its length and with the lexicon."""
    problems = list(corpus.skipped.items())
    problems += [
        (place, concern) for concern, places in corpus.concerns.items() for place in places
    ]
    utterances = corpus.utterances
    lexicon = lexicon.fitted((u.text for u in utterances if u.text), letters)
    words = {u.id: lexicon.tokenize(u.text) for u in utterances if u.text is not None}

    rates = Counter[int]()
    widths: dict[str, int] = {}  # The dimension of each utterance's precomputed features.
    seconds = 0.0
    frames = 0
    for utterance in track(utterances, "Checking"):
        if words and utterance.id not in words and utterance.tier is None:
            problems.append((utterance.id, "has no transcript"))
        try:
            if utterance.is_precomputed:
                length, widths[utterance.id] = read_features(utterance, FRAME_RATE).shape
                duration = length / FRAME_RATE
                faults: list[str] = []
                frames += length
            else:
                rate, duration, faults = _inspect_audio(utterance)
                rates[rate] += 1
                seconds += duration
        except InputError as error:
            problems.append((utterance.id, str(error)))
            continue
        if utterance.id in words:
            faults += _misfits(words[utterance.id], duration, lexicon)
            if utterance.is_precomputed and duration > LONGEST_TRAINING_UTTERANCE:
                limit = f"the limit of {LONGEST_TRAINING_UTTERANCE:.0f} s for training on features"
                faults.append(f"{duration:.1f} s is over {limit}")
        problems += [(utterance.id, fault) for fault in faults]
    for audio, channel in dict.fromkeys((u.audio, u.channel) for u in utterances):
        with suppress(InputError):  # That is listed above.
            problems += [(audio.name, fault) for fault in faults_of(audio, channel)]
    width_counts = Counter(widths.values())
    usual_width = max(widths.values(), key=lambda width: width_counts[width], default=0)
    for name, width in widths.items():
        if width != usual_width:
            problems.append((name, f"has {width} features, not {usual_width}"))
    if rates and widths:
        problems.append((name_some(widths), "precomputed features, where the rest is audio"))

    tokens = Counter(word for said in words.values() for word in said if not TAG.fullmatch(word))
    problems += _unknown_words(tokens, lexicon)
    pronunciations = (variant for word in tokens for variant in lexicon.pronounce(word))
    phone_set = sorted({phone for variant in pronunciations for phone in variant.phones})
    if len(phone_set) > most_phones:
        advice = NEEDS_LEXICON if lexicon.spelled else "the lexicon must use fewer"
        kind = "letters" if lexicon.spelled else "phones"
        problems.append((f"{len(phone_set):,} {kind}", f"the limit is {most_phones:,}; {advice}"))
    _warn_of_unnamed_speakers(utterances)
    empty = sum(utterance.is_empty_segment for utterance in utterances)
    drafts = sum(utterance.draft is not None for utterance in utterances)
    subsets = Counter(u.subset for u in utterances if u.subset)
    facts = {
        "utterances": f"{len(utterances):,}, of which {len(words):,} transcribed",
        "empty segments": f"{empty:,}" if empty else "",
        "unchecked drafts": f"{drafts:,}" if drafts else "",
        "subsets": ", ".join(f"{count:,} {name}" for name, count in subsets.most_common()),
        "speakers": f"{len({utterance.speaker for utterance in utterances}):,}",
        "audio": f"{seconds / 60:,.1f} min at {name_some(sorted(rates))} Hz" if rates else "none",
        "features": f"{frames:,} frames of {usual_width} dimensions" if widths else "",
        "words": f"{tokens.total():,}, of {len(tokens):,} kinds",
        "letters" if lexicon.spelled else "phones": f"{len(phone_set)}: {' '.join(phone_set)}",
    }
    return CorpusSummary({name: fact for name, fact in facts.items() if fact}, problems)


def _warn_of_unnamed_speakers(utterances: Sequence[Utterance]) -> None:
    speakers = len({utterance.speaker for utterance in utterances})
    if speakers == len(utterances) >= MANY_CLIPS:
        log.warning(
            "each of the %d clips counts as a speaker of its own, which makes normalization and "
            "adaptation weaker; if you know the speakers, give each a folder, or use a table",
            speakers,
        )


def _inspect_audio(utterance: Utterance) -> tuple[int, float, list[str]]:
    """Decode all of an utterance, and return its sample rate, its duration and its faults."""
    rate, length = audio_info(utterance.audio)
    end = utterance.end_within(length)
    clipped = 0
    faults = []
    for start in np.arange(utterance.start, max(end - 0.1, utterance.start + 1e-9), BLOCK_SECONDS):
        stop = min(end, start + BLOCK_SECONDS)
        levels = read_audio(utterance.audio, rate, utterance.channel, start, stop).abs()
        clipped += int((levels > 0.999).sum())
    try:
        require_sound(utterance)
    except InputError as error:
        faults.append(str(error))
    duration = end - utterance.start
    if clipped > CLIPPED_SHARE * duration * rate:
        faults.append("is clipped")
    return rate, duration, faults


def _misfits(words: Sequence[str], duration: float, lexicon: Lexicon) -> Iterator[str]:
    """Yield why training or aligning would not take a transcript with audio of this length."""
    phones = sum(min((len(p.phones) for p in lexicon.pronounce(w)), default=1) for w in words)
    if round(duration * FRAME_RATE) < STATES_PER_PHONE * max(1, phones):
        yield f"{duration:.2f} s is too short for its {phones} phones"
    if not words:
        yield "its transcript has no words"


def _unknown_words(tokens: Counter[str], lexicon: Lexicon) -> Iterator[tuple[str, str]]:
    for word, count in tokens.most_common():
        if lexicon.spelled and lexicon.is_unspelled_number(word):
            yield word, f"its digits do not tell how it is spoken; write it out ({count} times)"
        elif not lexicon.pronounce(word):
            yield word, f"is not in the lexicon ({count} times)"
