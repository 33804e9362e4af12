"""No spelling splits or loses a word, and a model keeps the tokenizer that it was trained with."""

import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslspeech.alignment.vocabulary import with_guesses, with_lexicon
from sslspeech.data.lexicon import PLAIN_TOKENIZER, Lexicon, Pronunciation, read_lexicon
from sslspeech.data.tokenizer import Tokenizer, without_invisible
from sslspeech.fsa.graphs.phone_graph import Lang


def listing(words):
    return Lexicon({word: [Pronunciation(("x",))] for word in words.split()})


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["pa:ru, te:m mo:."], "pa:ru te:m mo:"),
        (["Hawai‘i ‘aina."], "hawai‘i ‘aina"),
        (["g!o !nara kam!"], "g!o !nara kam"),
        (["col·legi nou"], "col·legi nou"),
        (["ǃxóõ ǂhoan ǁa"], "ǃxóõ ǂhoan ǁa"),
        (["She said: ‘come here’!", "Why? Now!"], "she said come here why now"),
        (["'Stop!' he said, 'why?'"], "'stop he said 'why"),
        (["mother-in-law - yes--no"], "mother-in-law yes no"),
        (['\u202bשלום\u202c\u200f \u2067צה"ל\u2069'], 'שלום צה"ל'),
        (["می\u200cروم، خانه"], "می\u200cروم خانه"),
        (["at 7:45, pay 2,500.75 or 3/4."], "at 7:45 pay 2,500.75 or 3/4"),
        (["ma55 ta214"], "ma55 ta214"),
    ],
)
def test_words_without_a_lexicon(texts, words):
    lexicon = Lexicon.of_graphemes(texts)
    assert [word for text in texts for word in lexicon.tokenize(text)] == words.split()


def test_a_mark_is_a_letter_only_where_the_corpus_uses_it_as_one():
    (long,) = Lexicon.of_graphemes(["pa:ru mo"]).entries["pa:ru"]
    assert long.phones == ("p", "a", ":", "r", "u")
    prose = ["he said: no"] * 20 + ["note:this"]
    assert Lexicon.of_graphemes(prose).tokenizer.letters == ""


def test_a_corpus_of_digits_spells_them_and_letters_may_be_named():
    assert Lexicon.of_graphemes(["1 20", "3-4"]).entries.keys() == {"1", "20", "3-4"}
    assert Lexicon({}, True).fitted(["pa: mo"], ":").tokenize("pa: mo") == ["pa:", "mo"]


def test_numbers_are_named_and_their_digits_are_no_letters(caplog):
    lexicon = Lexicon.of_graphemes(["we left at 7:45 on the 3rd with 20 goats", "ma55"])
    assert "write out 20, 3rd, 7:45" in caplog.text
    assert [bool(lexicon.pronounce(x)) for x in ("20", "7:45", "ma55")] == [False, False, True]


@pytest.mark.parametrize(
    ("listed", "text", "words"),
    [
        ("pa:ru g!o", "“Pa:ru,” g!o!", "pa:ru g!o"),
        ("U.S. in", "(in U.S.),", "in U.S."),
        ("qu' il d' abord", "Qu’il d'abord…", "qu' il d' abord"),
        ("dog 's", "dog's", "dog 's"),
        ("va t il", "va-t-il?", "va t il"),
        ("va il", "va-t-il", "va-t-il"),
        ("ni =ka", "ni=ka", "ni =ka"),
        ("研究 研究生 生命 起源", "研究生命起源。", "研究 生命 起源"),
        ("私 は 猫 です", "私は黒犬です", "私 は 黒犬 です"),
        ("ฉัน รัก เธอ", "ฉัน\u200bรักเธอ", "ฉัน รัก เธอ"),
        ("我 用 Linux", "我用linux", "我 用 Linux"),
        ("hawaiʻi", "Hawai‘i", "hawaiʻi"),
        ("one two", "one,two", "one two"),
        ("2.5", "2.5.", "2.5"),
    ],
)
def test_words_with_a_lexicon(listed, text, words):
    assert listing(listed).tokenize(text) == words.split()


def test_an_entry_of_several_words_matches_them(tmp_path):
    (tmp_path / "x").write_text("San José\ts a n x o s e\nsan\ts a n\nen\te n\n", "utf-8")
    tokens = read_lexicon(tmp_path / "x").tokens("En san  josé, San. José")
    assert [(x.word, x.written) for x in tokens] == [
        *(("en", "En"), ("San_José", "san josé"), ("san", "San"), ("josé", "José"))
    ]


@given(st.text("abA語猫 :!‘’'-.,1<>[]\u200e\u200b\u0301", max_size=20), st.booleans())
def test_tokens_point_to_their_spelling_and_lose_no_letter(text, spelled):
    lexicon = (Lexicon({}, True) if spelled else listing("a b' 語 a:b")).fitted([text])
    tokens = lexicon.tokens(text)
    assert all(x.written == without_invisible(text[x.start : x.end]) for x in tokens)
    edges = [edge for x in tokens for edge in (x.start, x.end)]
    assert edges == sorted(edges)
    kept = "".join(x.written for x in tokens)
    assert list(filter(str.isalnum, kept)) == list(filter(str.isalnum, text))


def test_composed_and_decomposed_spellings_match():
    assert listing("été").tokenize(unicodedata.normalize("NFD", "Été,")) == ["été"]


def test_the_tokenizer_is_stored_and_a_released_model_keeps_its_own():
    text, lexicon = "pa:ru 2.5", Lexicon.of_graphemes(["pa:ru"])
    stored = json.loads(json.dumps(lexicon.stored()))
    assert Lexicon.from_stored(stored).tokenizer == Tokenizer(letters=":")
    assert Lexicon.from_stored(stored).tokenize(text) == ["pa:ru", "2.5"]
    released = Lexicon.from_stored({"spelled": True, "lexicon": {}})
    assert released.tokenizer == PLAIN_TOKENIZER
    assert released.tokenize(text) == ["pa", "ru", "2", "5"]
    assert released.stored() == {"spelled": True, "lexicon": {}}


def test_aligning_keeps_the_marks_that_new_transcripts_use_as_letters():
    trained = with_lexicon(Lang.for_training(listing("go"), {"go"}), None, None)
    lang, _ = with_guesses(trained, ["g!o !nara go!"])
    assert [x.written for x in lang.lexicon.tokens("!nara go!")] == ["!nara", "go"]
