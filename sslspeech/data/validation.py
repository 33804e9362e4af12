"""What a corpus holds, and everything that is wrong with it."""

from collections import Counter
from dataclasses import dataclass, field

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.tokenizer import TAG
from sslspeech.errors import InputError, name_some
from sslspeech.runtime.progress import track

SECONDS_PER_PHONE = 0.03  # Three states of 10 ms.
SAMPLED_SECONDS = 600.0
CLIPPED_SHARE = 0.01


@dataclass
class CorpusSummary:
    """Facts about a corpus by name, and its problems as (utterance or word, what is wrong)."""

    facts: dict[str, str] = field(default_factory=dict)
    problems: list[tuple[str, str]] = field(default_factory=list)


def check_corpus(corpus: Corpus, lexicon: Lexicon) -> CorpusSummary:
    """Read every utterance, and compare its transcript with its length and with the lexicon."""
    found = CorpusSummary(problems=list(corpus.skipped.items()))
    rates, seconds = Counter[int](), 0.0
    lexicon = lexicon.fitted(u.text for u in corpus.utterances if u.text)
    words = {u.id: lexicon.tokenize(u.text) for u in corpus.utterances if u.text is not None}
    for utterance in track(corpus.utterances, "Checking"):
        if words and utterance.id not in words:
            found.problems.append((utterance.id, "has no transcript"))
        if utterance.is_precomputed:
            continue
        try:
            rate, duration, problem = _inspect_audio(utterance)
        except InputError as error:
            found.problems.append((utterance.id, str(error)))
            continue
        rates[rate] += 1
        seconds += duration
        phones = sum(
            min((len(p.phones) for p in lexicon.pronounce(w)), default=1)
            for w in words.get(utterance.id, [])
        )
        if duration < phones * SECONDS_PER_PHONE:
            problem = f"{duration:.2f} s is too short for its {phones} phones"
        found.problems += [(utterance.id, problem)] if problem else []

    tokens = Counter(word for own in words.values() for word in own if not TAG.fullmatch(word))
    found.problems += [
        (w, f"is not in the lexicon ({n} times)")
        for w, n in tokens.most_common()
        if not lexicon.pronounce(w)
    ]
    phone_set = sorted({x for word in tokens for p in lexicon.pronounce(word) for x in p.phones})
    found.facts = {
        "utterances": f"{len(corpus.utterances):,}, of which {len(words):,} transcribed",
        "speakers": f"{len({utterance.speaker for utterance in corpus.utterances}):,}",
        "audio": f"{seconds / 60:,.1f} min at {name_some(sorted(rates))} Hz" if rates else "none",
        "words": f"{tokens.total():,}, of {len(tokens):,} kinds",
        "letters" if lexicon.spelled else "phones": f"{len(phone_set)}: {' '.join(phone_set)}",
    }
    return found


def _inspect_audio(utterance: Utterance) -> tuple[int, float, str | None]:
    """The rate, the duration, and what is wrong with the sound."""
    rate, length = audio_info(utterance.audio)
    end = utterance.end_within(length)
    stop = min(end, utterance.start + SAMPLED_SECONDS)
    levels = read_audio(utterance.audio, rate, utterance.channel, utterance.start, stop).abs()
    problem = None if levels.any() else "is digital silence"
    if (levels > 0.999).float().mean() > CLIPPED_SHARE:
        problem = "is clipped"
    return rate, end - utterance.start, problem
