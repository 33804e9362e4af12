"""Collective selection, against the paper's steps written out plainly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from enumeration import SYMBOLS, lattice_paths, random_lattice
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import binomtest

from sslspeech import InputError, Lattice
from sslspeech.evaluation.significance import paired_bootstrap
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.recognition.selection import collective
from sslspeech.recognition.selection.hypotheses import Hypothesis
from sslspeech.recognition.selection.selector import METHODS, Selector


def two_words(first):
    """`a` with this probability, or `b`."""
    arcs = np.array([[0, 0, 1], [1, 1, 2], [2, 3, -1]], np.int32)
    return Lattice(
        SYMBOLS, *arcs, np.log([first, 1 - first, 1]), np.zeros(3), np.array([0, 1, 1.0])
    )


def random_hypotheses(seed, count, kinds):
    random, made = np.random.default_rng(seed), []
    for index in range(count):
        size, entropy = random.integers(5), random.exponential()
        pairs = random.integers(kinds, size=size), random.choice([1, 1, -1], size).astype(np.int8)
        percents = random.integers(1, 100, size).astype(np.uint8)
        most = entropy + random.random()
        made.append(Hypothesis(f"{index:03}", [], entropy, most, random.random(), *pairs, percents))
    return made


def naive(hypotheses, alpha, beta, veto):
    def effect(i, j):
        total = 0.0
        for pair, sign, p in zip(i.pairs, i.signs, i.percents / 100, strict=True):
            for other, agrees, q in zip(j.pairs, j.signs == sign, j.percents / 100, strict=True):
                divergence = p * math.log(p / q) + (1 - p) * math.log((1 - p) / (1 - q))
                total += (pair == other) * math.exp(-beta * divergence) * (1 if agrees else -1)
        return alpha * total

    effects = np.array([[effect(i, j) for j in hypotheses] for i in hypotheses])
    entropies = np.array([h.entropy * (h.entropy >= 1e-3) for h in hypotheses])
    first = entropies @ effects
    waiting = [j for j in range(len(first)) if first[j] >= 0 or not veto]
    entropies[[j for j in range(len(first)) if j not in waiting]] = 0
    picks = []
    while waiting:
        gains = entropies @ effects
        j = max(waiting, key=lambda j: (round(gains[j], 6), round(first[j], 6)))
        if gains[j] < 0:
            break
        waiting.remove(j)
        picks.append((j, gains[j]))
        entropies = np.minimum(
            entropies * (1 - effects[:, j]), [h.most_entropy for h in hypotheses]
        )
        entropies[entropies < 1e-3] = 0
    return picks


@given(
    seed=st.integers(0, 9999),
    kinds=st.sampled_from([2, 8, 40]),
    alpha=st.sampled_from([0.05, 0.4, 1.0]),
    beta=st.sampled_from([0.5, 1.0, 3.0]),
    veto=st.booleans(),
)
def test_the_index_picks_what_the_papers_steps_pick(seed, kinds, alpha, beta, veto):
    hypotheses = random_hypotheses(seed, 25, kinds)
    order, gains, cutoff = collective.rank(hypotheses, alpha, beta, veto)
    picks = naive(hypotheses, alpha, beta, veto)
    assert order[:cutoff].tolist() == [j for j, _ in picks]
    assert gains[:cutoff] == pytest.approx([gain for _, gain in picks], abs=2e-6)
    assert sorted(order) == list(range(25))
    assert (gains[cutoff:] < 0).all()


def mostly_right(seed, count):
    """Pairs of words of which the first is the right one, and each utterance's share of wrong."""
    random, made, wrong = np.random.default_rng(seed), [], []
    for index in range(count):
        signs = np.where(random.random(6) < random.beta(1, 3), -1, 1).astype(np.int8)
        percents = (50 + signs * random.integers(1, 45, 6)).astype(np.uint8)
        pairs = random.integers(12, size=6)
        made.append(Hypothesis(f"{index:03}", [], 1.0, 3.0, 0.5, pairs, signs, percents))
        wrong.append((signs < 0).mean())
    return made, np.array(wrong)


@pytest.mark.parametrize("seed", range(3))
def test_a_scaled_alpha_leaves_every_pick_a_gain_and_ranks_the_wrong_last(seed, monkeypatch):
    hypotheses, wrong = mostly_right(seed, 300)
    papers, scaled = (collective.rank(hypotheses, alpha, 1.0, True) for alpha in (1.0, None))
    assert (papers.gains[: papers.cutoff] == 0).mean() > 0.5
    assert (scaled.gains[: scaled.cutoff] > 0).all()
    assert (
        wrong[scaled.order[: scaled.cutoff]].mean()
        < wrong[scaled.order[scaled.cutoff :]].mean() / 2
    )

    monkeypatch.setattr(collective, "MAX_EXACT_CONFUSIONS", 0)
    staged = collective.rank(hypotheses, None, 1.0, True)
    assert staged.cutoff == pytest.approx(scaled.cutoff, abs=3)
    assert np.corrcoef(staged.order.argsort(), scaled.order.argsort())[0, 1] > 0.99


def test_the_papers_three_utterances():
    """Two lattices say A at 0.8; a third says B at 0.55, which a threshold of 0.5 would accept."""
    selector = Selector(alpha=1)
    decoded = [selector.summarize(f"X{n}", two_words(p)) for n, p in enumerate((0.8, 0.8, 0.45), 1)]
    choices = selector(decoded)
    assert [(x.id, x.text, x.selected) for x in choices] == [
        *(("X1", "a", True), ("X2", "a", True), ("X3", "b", False))
    ]
    sure, unsure = 0.500402, 0.688139  # The entropies.
    divergence = 0.8 * math.log(0.8 / 0.45) + 0.2 * math.log(0.2 / 0.55)
    assert choices[2].gain == pytest.approx(unsure - 2 * sure * math.exp(-divergence), abs=1e-5)
    assert decoded[2].confidence > 0.5
    assert selector(decoded[2:])[0].selected  # Alone, nothing speaks against it.


@given(seed=st.integers(0, 9999), overlap=st.sampled_from([0.3, 0.5, 1.0]))
def test_confusion_pairs_equal_brute_force(seed, overlap):
    lattice = random_lattice(seed, BuiltinEngine())
    paths = lattice_paths(replace(lattice, lm=0 * lattice.lm, word_bonus=0))
    acoustic = np.zeros(len(lattice.labels))
    for probability, (*_, arcs) in zip(softmax([x[0] for x in paths]), paths, strict=True):
        acoustic[list(arcs)] += probability
    spans = [set(range(a, b)) for a, b in zip(lattice.sources, lattice.targets, strict=True)]
    expected = []
    for arc in (a for a in max(lattice_paths(lattice))[2] if lattice.labels[a] > 1):
        near = np.array([len(x & spans[arc]) >= overlap * len(x | spans[arc]) for x in spans])
        own = lattice.labels[arc]
        for rival in set(lattice.labels[near & (lattice.labels > 1)]) - {own}:
            low, high = (acoustic[near & (lattice.labels == x)].sum() for x in sorted((own, rival)))
            percent = min(99, max(1, round(100 * low / (low + high))))
            expected.append(
                (int(min(own, rival)) << 32 | int(max(own, rival)), np.sign(rival - own), percent)
            )
    found = Hypothesis.of("", lattice, overlap)
    assert sorted(zip(found.pairs, found.signs, found.percents, strict=True)) == sorted(expected)
    assert found.most_entropy == pytest.approx(math.log(len(paths)))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_the_same_interface(method):
    hypotheses = random_hypotheses(1, 40, 6)
    choices, by_id = Selector(method)(hypotheses), {h.id: h for h in hypotheses}
    assert choices == Selector(method)(hypotheses[::-1])
    cutoff = collective.rank(hypotheses, None, 1, True).cutoff
    count = {"all": 40, "weighted": 40, "none": 0}.get(method, cutoff)
    assert 0 < cutoff < 40
    assert [x.selected for x in choices] == [True] * count + [False] * (40 - count)
    if method in ("confidence", "entropy"):
        values = [getattr(by_id[x.id], method) for x in choices]
        assert values == sorted(values, reverse=method == "confidence")
        assert sum(x.selected for x in Selector(method, 0.25)(hypotheses)) == 10
    for x in choices:
        assert x.weight == (by_id[x.id].confidence if method == "weighted" else x.selected)


@pytest.mark.parametrize("settings", [{"method": "best"}, {"share": 50}, {"alpha": 0}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Selector(**settings)


@pytest.mark.parametrize(("wins", "losses"), [(60, 40), (55, 45), (30, 70)])
def test_the_paired_bootstrap_is_close_to_the_sign_test(wins, losses):
    p = paired_bootstrap([1] * wins + [-1] * losses + [0] * 500)
    assert p == pytest.approx(binomtest(wins, wins + losses).pvalue, rel=0.15, abs=0.005)
    assert paired_bootstrap([0] * 9) == 1
