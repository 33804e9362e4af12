from collections import Counter

import kaldifst
import numpy as np
import pytest
from enumeration import SYMBOLS, lattice_paths, random_lattice
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from sslspeech.fsa.lattice import histories
from sslspeech.fsa.lattice.word_lattice import concatenate
from sslspeech.fsa.lm.ngram import train_ngram

SEEDS = given(seed=st.integers(0, 9999))
CLOSE = {"abs": 1e-4}


def weighted_paths(lattice):
    totals, words, arcs = zip(*lattice_paths(lattice), strict=True)
    return list(zip(softmax(totals), words, arcs, strict=True))


@SEEDS
def test_total_posteriors_and_entropy(engine, seed):
    lattice = random_lattice(seed, engine)
    paths, expected = weighted_paths(lattice), np.zeros(len(lattice.labels))
    for probability, _, arcs in paths:
        expected[list(arcs)] += probability
    assert lattice.total() == pytest.approx(
        logsumexp([x[0] for x in lattice_paths(lattice)]), **CLOSE
    )
    assert lattice.posteriors() == pytest.approx(expected, **CLOSE)
    assert lattice.entropy() == pytest.approx(-sum(p * np.log(p) for p, _, _ in paths), **CLOSE)


@SEEDS
def test_best_path_with_times_and_confidences(engine, seed):
    lattice = random_lattice(seed, engine)
    paths, starts, ends = (
        weighted_paths(lattice),
        lattice.times[lattice.sources],
        lattice.times[lattice.targets],
    )
    _, words, arcs = max(paths)
    assert tuple(lattice.words()) == words
    for word, arc in zip(
        lattice.best_path(), (a for a in arcs if lattice.labels[a] > 1), strict=True
    ):
        assert (word.start, word.end) == (starts[arc], ends[arc])
        says_it = [
            sum(
                p
                for p, _, own in paths
                for a in own
                if lattice.labels[a] == lattice.labels[arc] and starts[a] < t < ends[a]
            )
            for t in np.arange(word.start + 0.05, word.end, 0.1)
        ]
        assert word.confidence == pytest.approx(max(says_it), **CLOSE)


@SEEDS
def test_nbest(engine, seed):
    lattice, best = random_lattice(seed, engine), {}
    for probability, words, _ in sorted(weighted_paths(lattice), reverse=True):
        best.setdefault(words, np.log(probability))
    found = lattice.nbest(6)
    assert [tuple(words) for words, _ in found] == list(best)[:6]
    assert [score for _, score in found] == pytest.approx(list(best.values())[:6], **CLOSE)


@SEEDS
def test_pruning(engine, seed):
    lattice = random_lattice(seed, engine)
    paths = lattice_paths(lattice)
    near = {a for total, _, arcs in paths if total >= max(paths)[0] - 2.001 for a in arcs}
    expected = sorted((total, words) for total, words, arcs in paths if set(arcs) <= near)
    assert sorted(path[:2] for path in lattice_paths(lattice.pruned(2))) == expected


@SEEDS
def test_expected_counts(engine, seed):
    lattice, expected = random_lattice(seed, engine), Counter()
    for probability, words, _ in weighted_paths(lattice):
        for n in range(1, 5):
            for start in range(len(words) - n + 1):
                expected[words[start : start + n]] += probability
    assert lattice.expected_counts(4) == pytest.approx(dict(expected), **CLOSE)


@given(seed=st.integers(0, 9999), order=st.integers(1, 5))
def test_rescoring_gives_each_path_its_sentences_probability(engine, seed, order):
    lattice = random_lattice(seed, engine)
    model = train_ngram([list("abca"), list("bb"), list("cab"), list("abb")], order)
    expected = [
        (words, total - lattice.lm[list(arcs)].sum() + model.log_probability(words))
        for total, words, arcs in lattice_paths(lattice)
    ]
    found = sorted((words, total) for total, words, _ in lattice_paths(lattice.rescored(model)))
    assert [words for words, _ in found] == [words for words, _ in sorted(expected)]
    assert [total for _, total in found] == pytest.approx([total for _, total in sorted(expected)])


def test_a_lattice_over_budget_is_pruned_harder(engine, monkeypatch, caplog):
    monkeypatch.setattr(histories, "MAX_ARCS", 12)
    lattice = random_lattice(3, engine)
    model = train_ngram([list("abca"), list("bb"), list("cab")], 3)
    assert lattice.words() in [words for words, _ in lattice.rescored(model).nbest(99)]
    assert "pruning" in caplog.text


@SEEDS
def test_the_posterior_of_the_best_sentence_sums_its_paths(engine, seed):
    lattice = random_lattice(seed, engine)
    own = (p for p, words, _ in weighted_paths(lattice) if list(words) == lattice.words())
    assert lattice.sentence_posterior() == pytest.approx(sum(own), **CLOSE)


@SEEDS
def test_concatenation_multiplies(engine, seed):
    first, second = random_lattice(seed, engine), random_lattice(seed + 1, engine)
    joined = concatenate([first, second])
    assert joined.total() == pytest.approx(first.total() + second.total(), **CLOSE)
    assert [x.start for x in joined.best_path()] == pytest.approx(
        [*(x.start for x in first.best_path()), *(x.start + 0.6 for x in second.best_path())]
    )


def test_openfst_finds_the_same_best_path(engine):
    lattice, table = random_lattice(0, engine), kaldifst.SymbolTable()
    for symbol in SYMBOLS:
        table.add_symbol(symbol)
    best = kaldifst.shortest_path(
        kaldifst.compile(lattice.to_openfst(), acceptor=True, isymbols=table)
    )
    _, labels, _, cost = kaldifst.get_linear_symbol_sequence(best)
    assert [SYMBOLS[label] for label in labels if label > 1] == lattice.words()
    assert cost.value == pytest.approx(-max(lattice_paths(lattice))[0], **CLOSE)
