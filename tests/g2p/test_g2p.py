"""Guessing pronunciations, in a made-up language whose rules are known."""

import re

import numpy as np

from sslspeech.data.lexicon import Lexicon, Pronunciation
from sslspeech.g2p.guessing import guess_unknown
from sslspeech.g2p.model import G2P

# A digraph, a letter that depends on the next, a letter of two phones, and a silent one.
RULES = [("sh", "ʃ"), ("c(?=[ei])", "s"), ("c", "k"), ("x", "ks"), ("e$", "")]


def say(word):
    for pattern, phones in RULES:
        word = re.sub(pattern, phones, word)
    return tuple(word)


def words(count):
    random = np.random.default_rng(0)
    syllables = [c + v for c in ("sh", "c", "x", "t", "m", "s") for v in "aeio"]
    return list(dict.fromkeys("".join(random.choice(syllables, 3)) for _ in range(count)))


def test_the_rules_are_learned():
    known, new = words(700)[:500], words(700)[500:]
    guesses = G2P((word, say(word)) for word in known)(new)
    assert np.mean([guesses[word] == say(word) for word in new]) > 0.97


def test_only_words_that_letters_can_tell_are_guessed():
    lexicon = Lexicon({word: [Pronunciation(say(word))] for word in words(300)})
    found = guess_unknown(lexicon, [words(1)[0], "cishatoma", "12", "[laughs]", "жук"])
    assert found == {"cishatoma": [Pronunciation(tuple("siʃatoma"))]}
    assert not guess_unknown(Lexicon.of_phones("ab"), ["abba"])
