"""The recurrent model of spellings."""

from itertools import product

import numpy as np
import pytest

from sslspeech.fsa.lm.spelling_network import SpellingNetwork, train_spelling_network

# Each word is a stem of the letters 1 to 3, and then the suffix 4 5.
WORDS = [(*stem, 4, 5) for size in (2, 3, 4) for stem in product((1, 2, 3), repeat=size)]


@pytest.fixture(scope="module")
def network():
    return SpellingNetwork.from_arrays(train_spelling_network(tuple(WORDS[::2]), 6).arrays())


def test_it_prefers_an_unseen_word_to_one_that_is_broken_elsewhere(network):
    unseen = WORDS[1::2]
    whole, cut = (network.log_probabilities([x[:end] for x in unseen]) for end in (None, -1))
    assert (whole > cut + 3).all()


def test_all_spellings_have_a_probability_of_one_together_however_they_are_batched(network):
    spellings = [x for size in range(6) for x in product(range(1, 6), repeat=size)]
    spellings += [word for word in WORDS if len(word) == 6]
    scores = network.log_probabilities(spellings)
    assert 0.85 < np.exp(scores).sum() <= 1
    assert network.log_probabilities(spellings[200:201]) == pytest.approx(scores[200], abs=1e-4)
