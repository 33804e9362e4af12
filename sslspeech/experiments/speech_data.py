"""The `data` and `features` configs of a speech experiment, turned into a corpus and features."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.lexicon import Lexicon, read_lexicon
from sslspeech.data.named import locate
from sslspeech.data.readers import read_corpus
from sslspeech.data.synthetic import synthetic_corpus
from sslspeech.errors import InputError
from sslspeech.estimation.recipe import whole_number
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.arpa import read_arpa
from sslspeech.fsa.ngram import NgramLM

PAUSES = {"h#", "pau", "epi", "sil"}


@dataclass(frozen=True)
class SpeechSource:
    """A corpus with its lexicon and, if one was given, its language model."""

    corpus: Corpus
    description: str
    lexicon: Lexicon
    lm: NgramLM | None


def load_speech(data: Mapping[str, Any]) -> SpeechSource:
    """Read `data.path`, or else the named corpus."""
    lexicon_path, lm_path, path = (
        None if data[key] is None else Path(str(data[key])).expanduser()
        for key in ("lexicon", "lm", "path")
    )
    description = str(path)
    if path is None and data["name"] == "synthetic":
        path, description = (
            synthetic_corpus(data["language"]),
            f"espeak-ng ({data['language']}, synthetic)",
        )
        lexicon_path = lexicon_path or path.with_name("lexicon.txt")
    elif path is None:
        path = locate(data["name"])
        description = str(path)

    encoding, tier = (None if data[key] is None else str(data[key]) for key in ("encoding", "tier"))
    channel = None if data["channel"] is None else whole_number("data.channel", data["channel"], 0)
    options = CorpusOptions(
        tier, data["phone_set"], channel, encoding, allow_pipes=data["allow_pipes"] is True
    )
    if data["transcripts"] not in ("words", "phones"):
        raise InputError(f"data.transcripts must be words or phones, not {data['transcripts']!r}")
    corpus = read_corpus(path, replace(options, segmented=data["transcripts"] == "phones"))
    if data["name"] == "an4":
        lexicon_path, lm_path = lexicon_path or corpus.lexicon, lm_path or corpus.lm

    if data["transcripts"] == "phones":
        corpus.utterances = [_with_phones_as_words(utterance) for utterance in corpus.utterances]
        lexicon = Lexicon.of_phones(
            {word.label or "" for u in corpus.utterances for word in u.words}
        )
    elif lexicon_path:
        lexicon = read_lexicon(lexicon_path, encoding)
    else:
        lexicon = Lexicon({}, spelled=True)
    return SpeechSource(
        corpus, description, lexicon, read_arpa(lm_path, encoding) if lm_path else None
    )


def describe_sets(sets: Mapping[str, FeatureSet]) -> str:
    """The sizes of those that hold any speech, for a report."""
    sizes = ((name, len(x.utterances), x.seconds / 60) for name, x in sets.items())
    return ", ".join(
        f"{count:,} {name} ({minutes:.1f} min)" for name, count, minutes in sizes if count
    )


def _with_phones_as_words(utterance: Utterance) -> Utterance:
    spoken = tuple(phone for phone in utterance.phones if phone.label and phone.label not in PAUSES)
    return replace(
        utterance, words=spoken, text=" ".join(phone.label or "" for phone in spoken) or None
    )
