"""Spelling rules, modifier letters, and letters that a model never saw."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.data.formats.spelling_rules import read_spelling_rules
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.tokenizer import Tokenizer
from sslspeech.fsa.graphs.context import PLACES
from sslspeech.fsa.graphs.phone_graph import Lang

RULES = "# Kichwa\nll SH ch\né è = e  # Loans\nx = k s\nh =\n"


@pytest.fixture(scope="module")
def tokenizer(tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "spelling.txt"
    path.write_text(RULES, encoding="utf-8")
    return Tokenizer(rules=tuple(read_spelling_rules(path).items()))


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("Llullachi", "ll u ll a ch i"),
        ("cafe\u0301", "c a f e"),
        ("taxi", "t a k s i"),
        ("hashah", "a sh a"),
        ("lll", "ll l"),
        ("chʼaki", "chʼ a k i"),
        ("tʰaːkʷa", "tʰ aː kʷ a"),
        ("t͡ʃak͜pa", "t͡ʃ a k͜p a"),
        ("ⁿdaˈta", "ⁿd a t a"),
        ("haʻa", "a ʻ a"),
        ("ma-ta", "m a t a"),
    ],
)
def test_how_a_word_sounds(tokenizer, word, phones):
    assert tokenizer.spell(word) == phones.split()


@given(word=st.text("achlsxé-ʰː", max_size=9))
def test_the_graphemes_spell_the_word_and_each_sounds_the_same_alone(tokenizer, word):
    graphemes = tokenizer.graphemes(f"{word}a")
    assert "".join(x.written for x in graphemes) == f"{word}a"
    assert all(tokenizer.graphemes(x.written) == [x] for x in graphemes)


def test_rules_are_stored_and_an_older_tokenizer_keeps_its_letters(tokenizer):
    lexicon = Lexicon.of_graphemes(["alli"], tokenizer)
    assert Lexicon.from_stored(lexicon.stored()).tokenizer == tokenizer
    assert Tokenizer(version=2).spell("tʰaː") == ["t", "ʰ", "a", "ː"]
    assert "rules" not in Tokenizer(version=2).stored()


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("ll\né e\n", "line 2: cannot read 'é e'"),
        ("é -> e", "line 1: cannot read"),
        ("= e", "line 1: cannot read"),
        ("c = k\nc = s", "line 2: an earlier line gives c other sounds"),
        ("# Nothing\n", "holds no spelling rule"),
    ],
)
def test_a_rule_that_cannot_be_read_is_named(tmp_path, text, problem):
    (tmp_path / "rules").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=problem):
        read_spelling_rules(tmp_path / "rules")


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("pé", "p e"),
        ("pʰẽ́", "p ẽ"),
        ("po", "p ó"),
        ("be", "p e"),
        ("t͡se", "t s e"),
        ("pжe", "p <noise> e"),
        ("жж", ""),
    ],
)
def test_the_nearest_letter_stands_in_for_an_unseen_one(word, phones):
    lang = Lang(Lexicon({}, spelled=True), ["<sil>", "<noise>", "e", "ẽ", "ó", "p", "s", "t"])
    said = [lang.phones[x // PLACES] for entry in lang.entries(word) for x in entry.symbols]
    assert said == phones.split()


def test_unseen_letters_are_named_once(caplog):
    lang = Lang(Lexicon({}, spelled=True), ["<sil>", "<noise>", "e", "p"])
    assert not lang.warn_of_unknown(["pé", "épe", "pe"])
    assert caplog.messages == ["training never saw some letters, so it takes é as e"]
