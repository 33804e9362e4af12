"""The searches of the aligner, on made-up scores whose right answer is known."""

from itertools import combinations, pairwise

import numpy as np
import pytest

from sslspeech.alignment import gap_search
from sslspeech.alignment.boundaries import median_edges
from sslspeech.alignment.chain import Chain
from sslspeech.alignment.long_recordings import divide
from sslspeech.alignment.matching import Matcher
from sslspeech.data.lexicon import Lexicon, Pronunciation
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import Lang

LETTERS = "abcdefghijklmnopqrst"
LANG = Lang(Lexicon({}, spelled=True), ["<sil>", "<noise>", *LETTERS])
TREE = ContextTree.independent(np.array([1] + [3] * (len(LANG.phones) - 1)))


def sentence(random):
    return ["".join(random.choice(list(LETTERS), 5, replace=False)) for _ in range(5)]


def matched(script, random):
    """`script` has (words, are they spoken, are they written). Each letter takes six frames."""
    states, words, truth, breaks = [0] * 10, [], [], []
    for said, spoken, written in script:
        for index, word in enumerate(said):
            start = len(states)
            states += [i for x in word for i in TREE.roots[LANG.phones.index(x)].repeat(2)] * spoken
            if written:
                words.append(word)
                truth.append([start, len(states)] if spoken else [-1, -1])
                breaks.append(index == 0)
        states += [0] * 20 * spoken
    emissions = random.normal(-40, 2, (len(states), TREE.pdfs)).astype(np.float32)
    emissions[np.arange(len(states)), states] = 0
    matcher = Matcher(lambda first, last: emissions[first:last], TREE, len(states), 100.0)
    breaks = np.array([*breaks, True])
    return matcher(Chain.of(words, LANG, TREE), breaks), np.array(truth), breaks


@pytest.mark.parametrize("seed", range(6))
def test_mismatches_anywhere_leave_the_other_words_in_place(seed):
    random = np.random.default_rng(seed)
    kinds = [(True, True)] * 3 + [(True, False), (False, True)]
    script = [(sentence(random), *kinds[random.integers(5)]) for _ in range(40)]
    match, truth, breaks = matched(script, random)
    assert np.abs(match.spans - truth).max() <= 3

    pieces, mismatches = divide(match, breaks, 100.0, 4.0, exact=False)
    assert [i for x in pieces for i in range(x.first, x.last)] == [
        *np.flatnonzero(truth[:, 0] >= 0)
    ]
    assert sum(x.last - x.first for x in mismatches) == (truth[:, 0] < 0).sum()
    assert sum(x.end - x.start for x in mismatches) >= 150 * sum(not x[2] for x in script)
    assert all(a.end <= b.start for a, b in pairwise(sorted([*pieces, *mismatches])))
    for x in pieces:
        assert x.start <= truth[x.first, 0] < truth[x.last - 1, 1] <= x.end <= x.start + 460

    pieces, mismatches = divide(match, breaks, 100.0, 4.0, exact=True)
    assert not mismatches
    assert [i for x in pieces for i in range(x.first, x.last)] == [*range(len(truth))]
    assert [0, *(x.end for x in pieces)] == [*(x.start for x in pieces), len(match.sound)]


def test_any_pronunciation_matches():
    entries = {"w": [Pronunciation(tuple(x)) for x in ("ab", "cde", "fg")]}
    chain = Chain.of(["w"] * 3, Lang(Lexicon(entries), LANG.phones), TREE)
    states = TREE.roots[[LANG.phones.index(x) for x in "fgabcde"]].ravel().repeat(3)
    emissions = np.where(np.arange(TREE.pdfs) == states[:, None], 0.0, -40.0)
    match = Matcher(lambda a, b: emissions[a:b], TREE, len(states), 100.0)(chain, np.ones(4, bool))
    assert match.spans.tolist() == [[0, 18], [18, 36], [36, 63]]


@pytest.mark.parametrize("spoken", [True, False])
def test_the_search_recovers_from_a_passage_far_longer_than_its_band(spoken, monkeypatch):
    monkeypatch.setattr(gap_search, "NARROW", 400)
    random = np.random.default_rng(0)
    kinds = [(True, True)] * 20 + [(spoken, not spoken)] * 100 + [(True, True)] * 30
    match, truth, _ = matched([(sentence(random), *kind) for kind in kinds], random)
    assert np.abs(match.spans - truth).max() <= 3


@pytest.mark.parametrize("seed", range(5))
def test_boundaries_are_the_medians_over_all_timings(seed):
    random, frames = np.random.default_rng(seed), 11
    scores, bonuses = random.normal(size=(frames, 4)), random.normal(size=frames + 1)
    pdfs, shares = np.array([[0, 1], [2, -1], [3, 0]]), np.zeros((2, frames + 1))
    for cuts in combinations(range(1, frames), 4):
        states = np.repeat([0, 1, 2, 3, 0], np.diff([0, *cuts, frames]))
        total = scores[np.arange(frames), states].sum() + bonuses[cuts[1]] + bonuses[cuts[2]]
        shares[[0, 1], cuts[1:3]] += np.exp(total)
    medians = [np.interp(0.5, x.cumsum() / x.sum(), np.arange(frames + 1) + 0.5) for x in shares]
    found = median_edges(scores, pdfs, bonuses, np.array([0, 4, 6, frames]), frames)
    assert found == pytest.approx([0, *medians, frames])
