"""What to transcribe next, against the greedy choice written out plainly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.recognition.selection.to_transcribe import cover


def path(text, confidence):
    return [Word(letter, 0, 0, confidence) for letter in text]


@given(seed=st.integers(0, 9999), budget=st.floats(0.5, 12))
def test_lazy_gains_choose_as_recomputed_ones_do(seed, budget):
    random = np.random.default_rng(seed)
    paths = {x: path(random.choice(list("abcde"), 4), 0.8 * random.random()) for x in "ABCDEFGH"}
    seconds = {name: random.uniform(1, 3) for name in paths}

    def doubts(names):
        words = [word for name in names for word in paths[name]]
        return np.array([sum(1 - x.confidence for x in words if x.text == y) for y in "abcde"])

    def value(names):
        return np.sqrt(doubts(paths) * doubts(names)).sum()

    chosen = []
    while fitting := [
        x for x in paths if x not in chosen and sum(map(seconds.get, [*chosen, x])) <= budget
    ]:
        chosen.append(
            max(fitting, key=lambda x: (value([*chosen, x]) - value(chosen)) / seconds[x])
        )
    assert cover(paths, seconds, 1, budget) == chosen


@pytest.mark.parametrize("order", [1, 3])
def test_doubt_comes_first_and_a_repeat_gives_way(order):
    paths = {"sure": path("xyz", 1), "other": path("def", 0.25)}
    paths |= {name: path("abc", 0.2) for name in ("first", "repeat")}
    assert cover(paths, dict.fromkeys(paths, 1), order, 4) == ["first", "other", "repeat", "sure"]
