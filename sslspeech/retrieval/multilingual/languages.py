"""Corpora of several languages as one, with words and IPA phones tagged by language."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from sslspeech.data import espeak, ipa
from sslspeech.data.corpora.named import CORPORA
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.lexicon import (
    PLAIN_TOKENIZER,
    SPECIAL_PHONES,
    Lexicon,
    Pronunciation,
    read_lexicon,
)
from sslspeech.data.tokenizer import TAG as NOISE_TAG
from sslspeech.errors import InputError, name_some
from sslspeech.recognition.config import SpeechData
from sslspeech.recognition.datasets import load_speech, with_tokenizer
from sslspeech.retrieval.multilingual.subwords import TAG

log = logging.getLogger(__name__)

SYNTHETIC_LANGUAGES = ("en", "es", "ru")


@dataclass(frozen=True)
class Language:
    """A language's name, and how its words are pronounced in IPA.

    Attributes:
        lexicon: Knows some words; `guess` pronounces the others.
    """

    name: str
    lexicon: Lexicon
    guess: Callable[[str], str] | None

    @classmethod
    def of(cls, name: str, data: SpeechData) -> "Language":
        """From `data.lexicons`, or else `data.spellings`, or else espeak-ng."""
        if path := (data.lexicons or {}).get(name):
            return cls(name, read_lexicon(path, data.encoding), None)
        if (rules := (data.spellings or {}).get(name)) is not None:
            return cls(name, Lexicon({}), partial(_respelled, rules))
        try:
            espeak.pronounce("a", name)
        except InputError as error:
            raise InputError(
                f"{error}; or give a lexicon in IPA as data.lexicons={{{name}:FILE}}"
            ) from None
        return cls(name, Lexicon({}), lambda word: " ".join(espeak.pronounce(word, name)))

    def pronounce(self, word: str) -> list[Pronunciation]:
        """None if it is unknown. A guess that is not IPA counts as unknown."""
        if self.guess is None:
            found = self.lexicon.entries.get(word, ())
            spoken = ((x, p) for x, p in found if not set(x) & set(SPECIAL_PHONES.values()))
            return [Pronunciation(tuple(ipa.phones_of(" ".join(x))), p) for x, p in spoken]
        try:
            phones = ipa.phones_of(self.guess(word))
        except InputError:
            return []
        return [Pronunciation(tuple(phones))] * bool(phones)


@dataclass
class Languages:
    """Transcribed utterances of any number of languages, and the lexicon of their tagged words."""

    corpus: Corpus
    transcripts: dict[str, list[str]] = field(default_factory=dict)
    entries: dict[str, list[Pronunciation]] = field(default_factory=dict)
    descriptions: list[str] = field(default_factory=list)

    @property
    def lexicon(self) -> Lexicon:
        """Of the tagged words."""
        return Lexicon(self.entries, tokenizer=PLAIN_TOKENIZER)

    def add(self, language: Language, utterances: Sequence[Utterance]) -> None:
        """Their ids must be new. A word that cannot be pronounced is a noise."""
        words = set()
        for utterance in utterances:
            own = language.lexicon.tokenize(utterance.text or "")
            tagged = (x if NOISE_TAG.fullmatch(x) else f"{x}{TAG}{language.name}" for x in own)
            self.transcripts[utterance.id] = list(tagged)
            words |= {word for word in own if not NOISE_TAG.fullmatch(word)}
        found = {word: language.pronounce(word) for word in sorted(words)}
        if unknown := [word for word in found if not found[word]]:
            log.warning(
                "%s: %d unknown word(s) count as noise: %s",
                language.name,
                len(unknown),
                name_some(unknown),
            )
        for word, pronunciations in found.items():
            self.entries[f"{word}{TAG}{language.name}"] = [
                Pronunciation(tuple(f"{x}{TAG}{language.name}" for x in phones), p)
                for phones, p in pronunciations
            ]
        self.corpus.utterances += utterances


def load_named_or_path(source: str, language: str, data: SpeechData) -> tuple[Corpus, str]:
    """A corpus by its path, or by its name if there is no such path; and its description."""
    named = (source in CORPORA or source == "synthetic") and not Path(source).exists()
    plain = replace(data, lexicon=None, lm=None, transcripts="words", language=language)
    if named:
        found = load_speech(replace(plain, name=source, path=None))
    else:
        found = load_speech(replace(plain, name=None, path=Path(source).expanduser()))
    return found.corpus, source if named and source != "synthetic" else found.description


def load_languages(data: SpeechData) -> Languages:
    """`data.corpora`; or the entries of the folder `data.path`, each named for its language."""
    corpora = data.corpora
    if corpora is None and data.path is not None:
        entries = sorted(data.path.glob("[!.]*"))
        listings = (".csv", ".tsv", ".jsonl")
        corpora = {x.stem: [str(x)] for x in entries if x.is_dir() or x.suffix in listings}
    elif corpora is None:
        corpora = {name: ["synthetic"] for name in SYNTHETIC_LANGUAGES}
    if not corpora:
        raise InputError("name a corpus for each language, as in 'data.corpora={en:PATH,es:PATH}'")

    languages = Languages(Corpus(data.path or Path("data.corpora")))
    for name, sources in corpora.items():
        language = Language.of(name, data)
        for number, source in enumerate(sources, 1):
            corpus, description = load_named_or_path(source, language.name, data)
            prefix, kept = f"{name} {number}: ", [u for u in corpus.utterances if u.text]
            if not kept:
                raise corpus.nothing_usable("transcribed speech")
            lexicon = with_tokenizer(language.lexicon, kept, data)
            languages.add(
                replace(language, lexicon=lexicon),
                [replace(u, id=prefix + u.id, speaker=prefix + u.speaker) for u in kept],
            )
            languages.corpus.skipped |= {prefix + key: why for key, why in corpus.skipped.items()}
            languages.descriptions.append(f"{name}: {description}")
    return languages


def _respelled(rules: Mapping[str, str], word: str) -> str:
    pattern = "|".join(map(re.escape, sorted(rules, key=len, reverse=True))) or "$^"
    return re.sub(pattern, lambda match: rules[match[0]], word)
