"""Compare the encoder index with plain DTW where each file is a single word.

    python scripts/isolated_words.py timit
    python scripts/isolated_words.py an4

A corpus that times its words is cut into them. Of any other, the utterances of one word are taken.
Each file of a word that three speakers say is a query, and the words are dealt in turn to a test
set and a development set. The output is JSON.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.readers import read_speech
from sslspeech.papers.retrieval import spoken_search
from sslspeech.papers.retrieval.collection import Collection
from sslspeech.papers.retrieval.query_sets import Term
from sslspeech.retrieval.encoder_index.embedding import HOP, KEPT_PAUSE, PAUSE_LEVEL
from sslspeech.runtime.devices import CPU

RATE = 16000
MIN_SECONDS, MIN_SPEAKERS = 0.25, 3


def single_words(corpus: Corpus, folder: Path) -> Iterator[Utterance]:
    """Each in a file of its own, with the word as its text."""
    for index, u in enumerate(corpus.utterances):
        if not u.words and len((u.text or "").split()) == 1:
            yield u
        for number, word in enumerate(u.words):
            if word.end - word.start >= MIN_SECONDS:
                path = folder / f"{index}-{number}.wav"
                soundfile.write(path, read_audio(u.audio, RATE, None, word.start, word.end), RATE)
                yield Utterance(f"{u.id} {number}", path, u.speaker, text=word.label)


def without_pauses(word: Utterance) -> Utterance:
    """The index would leave them out of a query, so DTW is given the same help."""
    levels = read_audio(word.audio, RATE).unfold(0, HOP, HOP).std(1).numpy()
    first, last = np.flatnonzero(levels > PAUSE_LEVEL * levels.max())[[0, -1]].tolist()
    start, end = max(0, first - 2 * KEPT_PAUSE), min(len(levels), last + 1 + 2 * KEPT_PAUSE)
    return replace(word.unlabeled(), start=start * HOP / RATE, end=end * HOP / RATE)


def collection_of(path: Path, words: list[Utterance]) -> Collection:
    """Every word is searched, even one that is no query."""
    terms = []
    for text in sorted({u.text or "" for u in words}):
        own = [u for u in words if u.text == text]
        if len({u.speaker for u in own}) >= MIN_SPEAKERS:
            relevant = frozenset(u.id for u in own)
            terms.append([Term(text, [], without_pauses(u), u.id, relevant) for u in own])
    test, development = ([term for own in terms[first::2] for term in own] for first in (0, 1))
    return Collection(Corpus(path, [u.unlabeled() for u in words]), test, development)


def main() -> None:
    parser = argparse.ArgumentParser(description="Search among files of single words.")
    parser.add_argument("corpus", help="the name of a public corpus")
    corpus = read_speech(locate(parser.parse_args().corpus))
    with tempfile.TemporaryDirectory() as folder:
        task = collection_of(corpus.path, list(single_words(corpus, Path(folder))))
        sizes = {"files": len(task.searched.utterances), "queries": len(task.test)}
        print(json.dumps(sizes | spoken_search.compare(task, CPU)))


if __name__ == "__main__":
    main()
