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
        """Return a language pronounced by `data.lexicons`, `data.spellings` or else espeak-ng."""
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
        """Return a word's pronunciations, of which an unknown word has none.

        A guess that is not IPA counts as unknown.
        """
        if self.guess is None:
            special = set(SPECIAL_PHONES.values())
            return [
                Pronunciation(tuple(ipa.phones_of(" ".join(symbols))), probability)
                for symbols, probability in self.lexicon.entries.get(word, ())
                if special.isdisjoint(symbols)
            ]
        try:
            phones = ipa.phones_of(self.guess(word))
        except InputError:
            return []
        return [Pronunciation(tuple(phones))] if phones else []


@dataclass
class Languages:
    """Transcribed utterances of any number of languages, and the lexicon of their tagged words."""

    corpus: Corpus
    transcripts: dict[str, list[str]] = field(default_factory=dict)
    entries: dict[str, list[Pronunciation]] = field(default_factory=dict)
    descriptions: list[str] = field(default_factory=list)

    @property
    def lexicon(self) -> Lexicon:
        """The lexicon of the words that are tagged with their language."""
        return Lexicon(self.entries, tokenizer=PLAIN_TOKENIZER)

    def add(self, language: Language, utterances: Sequence[Utterance]) -> None:
        """Add utterances of a language, whose ids must be new.

        A word that cannot be pronounced counts as a noise.
        """
        words = set()
        for utterance in utterances:
            tokens = language.lexicon.tokenize(utterance.text or "")
            tagged = (x if NOISE_TAG.fullmatch(x) else f"{x}{TAG}{language.name}" for x in tokens)
            self.transcripts[utterance.id] = list(tagged)
            words |= {word for word in tokens if not NOISE_TAG.fullmatch(word)}
        pronounced = {word: language.pronounce(word) for word in sorted(words)}
        if unknown := [word for word in pronounced if not pronounced[word]]:
            log.warning(
                "%s: %d unknown word(s) count as noise: %s",
                language.name,
                len(unknown),
                name_some(unknown),
            )
        for word, pronunciations in pronounced.items():
            self.entries[f"{word}{TAG}{language.name}"] = [
                Pronunciation(tuple(f"{x}{TAG}{language.name}" for x in phones), probability)
                for phones, probability in pronunciations
            ]
        self.corpus.utterances += utterances


def load_named_or_path(source: str, language: str, data: SpeechData) -> tuple[Corpus, str]:
    """Return a corpus and its description. `source` is its path, or else its name."""
    named = (source in CORPORA or source == "synthetic") and not Path(source).exists()
    plain = replace(data, lexicon=None, lm=None, transcripts="words", language=language)
    if named:
        loaded = load_speech(replace(plain, name=source, path=None))
    else:
        loaded = load_speech(replace(plain, name=None, path=Path(source).expanduser()))
    return loaded.corpus, source if named and source != "synthetic" else loaded.description


def load_languages(data: SpeechData) -> Languages:
    """Load `data.corpora`, or else the entries of the folder `data.path`, named by language.

    With neither, it loads synthetic speech.
    """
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
            prefix = f"{name} {number}: "
            kept = [u for u in corpus.utterances if u.text]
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
