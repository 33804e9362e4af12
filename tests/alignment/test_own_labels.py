"""A phones tier shows the user's labels, whichever of a model's phones timed them."""

import pytest

from sslspeech.alignment.vocabulary import own_phones, with_guesses, with_lexicon
from sslspeech.data.lexicon import NOISE_PHONE, SILENCE_PHONE, Lexicon
from sslspeech.fsa.graphs.context import PLACES
from sslspeech.fsa.graphs.phone_graph import Lang

PHONES = [SILENCE_PHONE, NOISE_PHONE, *["p", "d", "ʒ", "ɛ", "s", "g", "a"]]


def labels(lang, text):
    (token,) = lang.lexicon.tokens(text)
    lang, guesses = with_guesses(lang, [text])
    (entry,) = lang.entries(token.word)
    assert not guesses
    return own_phones(lang, token, [symbol // PLACES for symbol in entry.symbols])


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("bas", [("b", 1), ("a", 1), ("s", 1)]),
        ("d͡ʒɛs", [("d͡ʒ", 2), ("ɛ", 1), ("s", 1)]),
        ("ɡaːж", [("ɡ", 1), ("aː", 1), ("ж", 1)]),
        ("Gap", [("g", 1), ("a", 1), ("p", 1)]),
    ],
)
def test_letters_that_a_model_lacks_keep_their_labels(word, expected):
    lang = with_lexicon(Lang(Lexicon({}, spelled=True), PHONES), None, None)
    assert labels(lang, word) == expected


def test_a_listed_phone_that_a_model_lacks_keeps_its_label(tmp_path):
    (tmp_path / "lexicon.txt").write_text("gab\tɡ a b\npass\tp a s\n", "utf-8")
    lang = with_lexicon(Lang(Lexicon({}), PHONES), tmp_path / "lexicon.txt", None)
    assert labels(lang, "gab") == [("ɡ", 1), ("a", 1), ("b", 1)]
    assert lang.stand_ins("b") == ("p",)
