"""The `data` config of a speech experiment, turned into a corpus with its lexicon and LM."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sslspeech.data.copies import find_copies, skip_copies
from sslspeech.data.corpora import killkan
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.spelling_rules import read_spelling_rules
from sslspeech.data.in_memory import is_listing
from sslspeech.data.lexicon import PLAIN_TOKENIZER, Lexicon, read_lexicon
from sslspeech.data.readers import read_corpus
from sslspeech.data.running_text import NO_TEXT, RunningText, read_running_text
from sslspeech.data.silence import skip_silent
from sslspeech.data.subsets import FOR_TRAINING, part_for
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError, name_some
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lm.arpa import read_arpa
from sslspeech.fsa.lm.ngram import NgramLM
from sslspeech.recognition.config import SpeechData

log = logging.getLogger(__name__)

PAUSES = {"h#", "pau", "epi", "sil"}


@dataclass(frozen=True)
class SpeechSource:
    """A corpus with its lexicon and, if they were given, its language model or further text."""

    corpus: Corpus
    description: str
    lexicon: Lexicon
    lm: NgramLM | None
    text: RunningText = NO_TEXT


def load_speech(data: SpeechData) -> SpeechSource:
    """Read the corpus at `data.path`, or else the named one, with its lexicon, LM and text."""
    path = data.path
    lexicon_path = data.lexicon
    lm_path = data.lm
    description = "speech from memory" if path and is_listing(path) else str(path)
    if path is None and data.name == "synthetic":
        path = synthetic_corpus(data.language)
        description = f"espeak-ng ({data.language}, synthetic)"
        lexicon_path = lexicon_path or path.with_name("lexicon.txt")
    elif path is None:
        path = locate(str(data.name))
        description = str(path)

    options = CorpusOptions(
        tier=data.tier,
        phone_set=data.phone_set,
        channel=data.channel,
        encoding=data.encoding,
        allow_pipes=data.allow_pipes,
        trust_drafts=data.trust_drafts,
        segmented=data.transcripts == "phones",
    )
    corpus = read_corpus(path, options)
    if data.name == "killkan":
        corpus = killkan.by_episode(corpus)
    for subset, held_out in (("development", data.dev_path), ("test", data.test_path)):
        if held_out:
            _add_subset(corpus, subset, read_corpus(held_out, options))
    skip_silent(corpus)
    if not corpus.utterances:
        raise corpus.nothing_usable("audio")
    skip_copies(corpus)
    encoding = corpus.encoding
    if data.name == "an4":
        lexicon_path = lexicon_path or corpus.lexicon
        lm_path = lm_path or corpus.lm

    if options.segmented:
        corpus.utterances = [_with_phones_as_words(utterance) for utterance in corpus.utterances]
        lexicon = Lexicon.of_phones({x.label or "" for u in corpus.utterances for x in u.words})
    else:
        lexicon = read_lexicon(lexicon_path, encoding) if lexicon_path else Lexicon({}, True)
        lexicon = with_tokenizer(lexicon, corpus.utterances, data)
    if data.spelling:
        lexicon = with_spelling_rules(lexicon, data.spelling, corpus)
    lm = read_arpa(lm_path, encoding) if lm_path else None
    if data.text is None:
        return SpeechSource(corpus, description, lexicon, lm)
    if lm:
        raise InputError(f"data.text trains a language model, but {lm_path} already is one")
    return SpeechSource(corpus, description, lexicon, None, read_running_text(data.text, encoding))


def _add_subset(corpus: Corpus, subset: str, separate: Corpus) -> None:
    """Make a separate corpus, or its own subset of that name, the corpus's `subset`."""
    utterances = [u for u in separate.utterances if u.subset == subset]
    if not utterances and len({u.subset for u in separate.utterances}) > 1:
        raise InputError(f"{separate.path} has subsets, but none for {subset}; name one's folder")
    utterances = [replace(u, subset=subset) for u in utterances or separate.utterances]
    if not any(utterance.text or utterance.phones for utterance in utterances):
        raise separate.nothing_usable("transcribed speech")
    corpus.utterances = [u for u in corpus.utterances if u.subset != subset]
    corpus.add(replace(separate, utterances=utterances), f"{subset}/")


def with_tokenizer(lexicon: Lexicon, utterances: Sequence[Utterance], data: SpeechData) -> Lexicon:
    """Return the lexicon with a tokenizer that is fitted to the texts."""
    if data.tokenizer is not None:
        lexicon = replace(lexicon, tokenizer=replace(lexicon.tokenizer, version=data.tokenizer))
    if lexicon.tokenizer.version == 1:
        return replace(lexicon, tokenizer=PLAIN_TOKENIZER)
    lexicon = lexicon.fitted((u.text for u in utterances if u.text), data.letters)
    if lexicon.tokenizer.letters and data.letters is None:
        listed = " ".join(lexicon.tokenizer.letters)
        log.info("these count as letters, unless data.letters names others: %s", listed)
    return lexicon


def with_spelling_rules(lexicon: Lexicon, path: Path, corpus: Corpus) -> Lexicon:
    """Return the lexicon with the rules of a file, and warn of those that no transcript uses."""
    if not lexicon.spelled:
        raise InputError(
            "data.spelling takes the place of a lexicon, so it goes with neither data.lexicon "
            "nor data.transcripts=phones"
        )
    rules = read_spelling_rules(path, corpus.encoding)
    written = " ".join(normalize(u.text or "").lower() for u in corpus.utterances)
    if unused := [spelling for spelling in rules if spelling not in written]:
        log.warning("%s has rules for what no transcript holds: %s", path, name_some(unused))
    return replace(lexicon, tokenizer=replace(lexicon.tokenizer, rules=tuple(rules.items())))


def describe_sets(sets: Mapping[str, FeatureSet]) -> str:
    """Return a report's line on the size of each set that holds any speech."""
    sizes = ((name, len(x.utterances), x.seconds / 60) for name, x in sets.items())
    return ", ".join(
        f"{count:,} {name} ({minutes:.1f} min)" for name, count, minutes in sizes if count
    )


def describe_skipped(corpus: Corpus) -> dict[str, str]:
    """Return a report's line on the utterances that were left out, if any were."""
    count = len(corpus.skipped)
    return {"Skipped": f"{count} utterance(s); see the warnings"} if count else {}


def _with_phones_as_words(utterance: Utterance) -> Utterance:
    spoken = tuple(phone for phone in utterance.phones if phone.label and phone.label not in PAUSES)
    text = " ".join(phone.label or "" for phone in spoken)
    return replace(utterance, words=spoken, text=text or None)


def load_partly_transcribed(data: SpeechData) -> SpeechSource:
    """Read `data.path`, and add `data.unlabeled` as untranscribed speech."""
    source = load_speech(data)
    if data.unlabeled is None:
        return source
    audio_alone = replace(data, lexicon=None, lm=None, text=None, spelling=None)
    audio_alone = replace(audio_alone, dev_path=None, test_path=None)
    further = load_speech(replace(audio_alone, path=data.unlabeled, name=None, transcripts="words"))
    corpus = source.corpus
    names = {u.id for u in corpus.utterances}
    added = [
        replace(u.unlabeled(), id=f"unlabeled/{u.id}" if u.id in names else u.id, subset=None)
        for u in part_for(FOR_TRAINING, further.corpus.utterances)
    ]
    known = [u.unlabeled() for u in corpus.utterances]
    copies = find_copies([*known, *added])
    if repeated := {u.id for u in added if u.id in copies and copies[u.id].id in names}:
        log.warning("left out of data.unlabeled, as copies: %s", name_some(sorted(repeated)))
    corpus.utterances += [u for u in added if u.id not in repeated]
    corpus.skipped |= further.corpus.skipped
    return replace(source, description=f"{source.description} and {further.description}")
