"""The index's weights and the engines' composition, against every path of random lattices."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from enumeration import SYMBOLS, lattice_paths, random_lattice
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from sslspeech.fsa.lattice.factors import unpacked
from sslspeech.retrieval import queries, shards
from sslspeech.retrieval.shards import Piece, Shard

SEEDS = given(seed=st.integers(0, 9999))
CLOSE = {"rel": 1e-3, "abs": 1e-7}


def sentences(lattice):
    """Each path's probability, and its words with their times."""
    totals, _, paths = zip(*lattice_paths(lattice), strict=True)
    times = lattice.times[lattice.sources], lattice.times[lattice.targets]
    spoken = (
        [(lattice.labels[a], times[0][a], times[1][a]) for a in x if lattice.labels[a] > 1]
        for x in paths
    )
    return list(zip(softmax(totals), spoken, strict=True))


def factor_counts(lattice):
    counts = Counter()
    for probability, words in sentences(lattice):
        for first, last in product(range(len(words)), repeat=2):
            if first <= last:
                counts[tuple(int(x[0]) for x in words[first : last + 1])] += probability
    return counts


def shard_of(lattices):
    return Shard.of([Piece(x.pushed(), x.times, np.ones((2, 2))) for x in lattices], np.zeros(1))


def exactly(factor):
    return queries.of_slots(np.eye(len(SYMBOLS))[list(factor)], 0).pattern


@settings(max_examples=12)
@SEEDS
def test_every_factor_weighs_its_expected_count(engine, seed):
    lattices = [random_lattice(seed + n, engine) for n in range(2)]
    shard, truths = shard_of(lattices), [factor_counts(x) for x in lattices]
    for factor in {*truths[0], *truths[1], (2,) * 6}:
        found = engine.matches(shard.lattices, np.arange(2), exactly(factor))
        assert found[:, 0] == pytest.approx([x[factor] for x in truths], **CLOSE)

    keys, offsets, pieces, counts = shard.table
    factors = [
        tuple(unpacked(key, shards.BITS)) for key in np.repeat(keys, np.diff(offsets)).tolist()
    ]
    expected = {
        (n, x): count
        for n, own in enumerate(truths)
        for x, count in own.items()
        if len(x) <= 3 and count > 0.02
    }
    assert dict(zip(zip(pieces, factors, strict=True), counts, strict=True)) == pytest.approx(
        expected, **CLOSE
    )


@SEEDS
def test_a_lattice_as_a_query_weighs_each_of_its_paths(engine, seed):
    asked, lattice = random_lattice(seed, engine, states=4), random_lattice(seed + 1, engine)
    counts = factor_counts(lattice)
    expected = sum(p * counts[tuple(x[0] for x in words)] for p, words in sentences(asked))
    found = engine.matches(
        shard_of([lattice]).lattices, np.arange(1), queries.of_lattice(asked, 99).pattern
    )
    assert found[0, 0] == pytest.approx(expected, **CLOSE)


@SEEDS
def test_a_match_has_the_times_of_an_occurrence_and_edits_only_add(engine, seed):
    lattice = random_lattice(seed, engine)
    factor = max(factor_counts(lattice), key=lambda x: (len(x) == 2, x))
    spans = {
        (words[i][1], words[i + len(factor) - 1][2])
        for _, words in sentences(lattice)
        for i in range(len(words))
        if tuple(x[0] for x in words[i : i + len(factor)]) == factor
    }
    lattices, chosen = shard_of([lattice]).lattices, np.arange(1)
    count, *times = engine.matches(lattices, chosen, exactly(factor))[0]
    assert any(times == pytest.approx(list(span), abs=1e-5) for span in spans)
    fuzzy = queries.of_slots(np.eye(len(SYMBOLS))[[*factor, 2, 3]], 0.1).pattern
    assert engine.matches(lattices, chosen, fuzzy)[0, 0] > 0 or len(factor) < 2
    assert (
        engine.matches(lattices, chosen, queries.of_slots(np.eye(5)[list(factor)], 0.1).pattern)[
            0, 0
        ]
        >= count * 0.999
    )
