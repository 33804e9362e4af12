"""Spelling words from a lattice of letters, against the enumeration of its paths."""

from dataclasses import replace

import numpy as np
import pytest
from enumeration import lattice_paths
from hypothesis import given
from hypothesis import strategies as st

from sslspeech.data.lexicon import Lexicon
from sslspeech.fsa.graphs import context, phone_graph
from sslspeech.fsa.graphs.open_grammar import OpenGrammar, OpenVocabulary
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.word_lattice import Lattice, concatenate
from sslspeech.fsa.lm.ngram import END, START_ID, train_ngram
from sslspeech.fsa.lm.trie import advance

SENTENCES = [["ab", "a"], ["ba", "ab", "a"], ["abb"], ["a", "ab"]]
LANG = Lang(Lexicon({}, spelled=True), ["<sil>", "<noise>", "a", "b"])
VOCABULARY = OpenVocabulary.train(SENTENCES, [], LANG)
GRAMMAR = OpenGrammar(VOCABULARY, train_ngram(SENTENCES), LANG, noisy=False)
SEEDS = given(seed=st.integers(0, 9999))


def letter_lattice(seed, engine, frames=4):
    """At each frame, one state is in the middle of a word and the next is between words."""
    random, label = np.random.default_rng(seed), GRAMMAR.symbols.index
    rows = []
    for source in range(2 * frames - 1):
        now = (source + 1) // 2
        for later in range(now + 1, min(frames, now + 2) + 1):
            rows.append((source, 2 * later - 1, label(random.choice(["a", "b"]))))
            rows.append((source, 2 * later, label(random.choice(["a ", "b "]))))
        if source % 2 == 0:
            rows.append((source, 2 * now + 2, 1))
    rows = [row for row in rows if row[1] == row[0] + 2 or random.random() < 0.6]
    rows.append((2 * frames, 2 * frames + 1, -1))
    arcs = np.array(sorted(rows), np.int32).T.copy()
    times = np.append((np.arange(2 * frames + 1) + 1) // 2, frames) / 10
    acoustic = random.normal(0, 4, len(rows))
    return Lattice(GRAMMAR.symbols, *arcs, acoustic, 0 * acoustic, times, 4.0, engine=engine)


def log_probability(words):
    """The mixture of the two models, as the documentation gives it."""
    known, share = GRAMMAR.words, VOCABULARY.spelled_share
    total, history = 0.0, advance(known.trie, 0, START_ID)[1]
    for word in words:
        probability = share * np.exp(VOCABULARY.spellings.log_probability(list(word)))
        if word in known.ids:
            score, history = advance(known.trie, history, known.ids[word])
            probability += (1 - share) * np.exp(score)
        else:
            history = 0
        total += np.log(probability)
    return total + advance(known.trie, history, known.ids[END])[0]


@SEEDS
def test_each_sentence_scores_as_its_best_path_of_letters(engine, seed):
    letters, best = letter_lattice(seed, engine), {}
    for acoustic, tokens, _ in lattice_paths(letters):
        words = tuple("".join(tokens).split())
        score = acoustic + log_probability(words) + 0.5 * len(words)
        best[words] = max(score, best.get(words, -np.inf))
    lattice = GRAMMAR.word_lattice(letters, 0.5, 100.0)
    spelled = {words: score for score, words, _ in sorted(lattice_paths(lattice))}
    assert spelled == pytest.approx(best, abs=1e-4)
    assert tuple(lattice.words()) == max(best, key=best.get)


@SEEDS
def test_a_beam_keeps_the_best_sentence_and_its_times(engine, seed):
    letters = letter_lattice(seed, engine)
    wide, narrow = (GRAMMAR.word_lattice(letters, 0.0, beam) for beam in (100.0, 12.0))
    assert [word[:3] for word in narrow.best_path()] == [word[:3] for word in wide.best_path()]
    assert len(narrow.labels) <= len(wide.labels)


@SEEDS
def test_lattices_with_their_own_words_are_joined(engine, seed):
    parts = [GRAMMAR.word_lattice(letter_lattice(seed + n, engine), 0.0, 5.0) for n in range(3)]
    joined = concatenate(parts)
    assert joined.words() == [word for part in parts for word in part.words()]
    assert joined.total() == pytest.approx(sum(part.total() for part in parts), abs=1e-3)
    assert len(set(joined.symbols)) == len(joined.symbols)


def test_a_search_that_stops_within_a_word_drops_that_word(engine):
    labels = [*map(GRAMMAR.symbols.index, ("a ", "b")), 1, -1]
    arcs = np.array([range(4), range(1, 5), labels], np.int32)
    scores = np.zeros(4)
    letters = Lattice(GRAMMAR.symbols, *arcs, scores, scores, np.arange(5.0), engine=engine)
    words = GRAMMAR.word_lattice(replace(letters, partial=True), 0.0, 7.0)
    assert (words.words(), words.partial) == (["a"], True)


def test_the_graph_holds_whole_words_and_pauses_only_between_them():
    graph, paths, sentences = GRAMMAR._phones, {(0, "")}, set()
    for _ in range(4):
        paths = {
            (arc[phone_graph.TARGET], places + "IBEA"[arc[phone_graph.SYMBOL] % context.PLACES])
            for state, places in paths
            for arc in graph.arcs[graph.arcs[:, phone_graph.SOURCE] == state].tolist()
        }
        sentences |= {places for state, places in paths if graph.finals[state] > -np.inf}
    # A pause stands alone, as a word of one letter does.
    assert {x for x in sentences if len(x) == 4} == {
        *("AAAA", "AABE", "ABEA", "BEAA", "BEBE", "ABIE", "BIEA", "BIIE")
    }
