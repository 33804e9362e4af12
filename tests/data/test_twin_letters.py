"""A spelling reads the same whichever keyboard typed it, and a saved tokenizer stays as it was."""

import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sslspeech
from sslspeech.data.lexicon import Lexicon, Pronunciation
from sslspeech.data.tokenizer import Tokenizer
from sslspeech.fsa.graphs.open_grammar import OpenVocabulary
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lm.ngram import END_ID
from sslspeech.migrations import recognizer_settings

UKRAINIAN = "п'ять м'ячів біля під'їзду"
ROMANIAN = "șase rațe și un coș"
GLOTTAL = ["'ama' ta'u ama 'ili", "ku'a 'ini' ini lua'", "'ama' 'uli ma'a nu'"]


def words_of(texts):
    lexicon = Lexicon({}, spelled=True).fitted(texts)
    return [" ".join(lexicon.spoken_words(text)) for text in texts]


def phones_of(texts, tokenizer=None):
    lexicon = Lexicon.of_graphemes(texts, tokenizer)
    return {word: " ".join(x.phones) for word, (x,) in lexicon.entries.items()}


@pytest.mark.parametrize(
    ("clean", "letters", "typed"),
    [
        *((UKRAINIAN, "'", shape) for shape in "’ʼ`´′‘"),
        ("ka ʻāina o hawaiʻi".replace("ʻ", "'"), "'", "ʻ"),
        (ROMANIAN, "șț", "şţ"),
        ("\u06cc\u06a9 \u06a9تاب \u06f4", "\u06cc\u06a9\u06f4", "\u064a\u0643\u0664"),
        ("əl dəniz", "ə", "ǝ"),
        ("əl dəniz", "ə", "\u04d9"),
        ("aɣrum ɛemmi", "ɣɛ", "γε"),
        ("він і ліс", "\u0456", "i"),
        ("\u04abуркунне т\u04d1ван \u04d7\u04ab", "\u04ab\u04d1\u04d7", "çăĕ"),
        ("น้ำ ทำ", ["\u0e33"], ["\u0e4d\u0e32"]),
        ("അവൻ", ["ൻ"], ["ന്\u200d"]),
        ("ọ̀rẹ́ ẹ", ["ọ̀", "ẹ́"], ["ò̩", "é̩"]),
        ("fijn カタ", ["fi", "カ"], ["ﬁ", "ｶ"]),
    ],
)
def test_two_typists_give_the_words_and_phones_of_one(clean, letters, typed):
    other = clean
    for letter, form in zip(letters, typed, strict=True):
        other = other.replace(letter, form)
    assert other != clean
    assert words_of([clean, other]) == words_of([other, clean]) == [clean, clean]
    assert phones_of([clean, other]) == phones_of([clean])


@pytest.mark.parametrize(
    ("said", "written"),
    [(UKRAINIAN, "пʼять мʼячів біля підʼїзду"), (ROMANIAN, "şase raţe şi un coş")],
)
def test_another_keyboard_is_no_error(tmp_path, said, written):
    for name, text in {"said.txt": said, "written.txt": written}.items():
        (tmp_path / name).write_text(f"u1 {text}", "utf-8")
    assert sslspeech.score(tmp_path / "said.txt", tmp_path / "written.txt").wer == 0


def test_typists_need_not_share_a_word():
    assert words_of(["П'ять", "МʼЯЧ", "Şase", "și coș"]) == ["п'ять", "м'яч", "șase", "și coș"]


@pytest.mark.parametrize(
    "texts",
    [
        ["beş kuş", "şu"],
        ["kʼa tʼi", "kʼu"],
        ["kʼa", "tʼi", "ma'a"],
        ["oʻzbek maʼno", "gʻoz"],
        ["\u0643تاب ف\u064a عل\u0649"],
        ["سړ\u06cc سړ\u064a"],  # Pashto tells these apart.
        ["він має iphone", "ліс"],
        ["καλημέρα γεια", "aɣrum"],
    ],
)
def test_a_form_that_has_no_rival_stays(texts):
    assert words_of(texts) == texts


def test_an_ejective_stays_one_phone_beside_quotes():
    assert phones_of(["kʼa 'ta'", "kʼu"])["kʼa"] == "kʼ a"


def test_the_commonest_form_wins():
    assert words_of(["beş kuş", "beș"]) == ["beş kuş", "beş"]


@pytest.mark.parametrize(
    ("trained", "later"), [("coș", "Coş"), ("beş", "beș"), ("п'ять", "пʼять"), ("kʼa", "k’a")]
)
def test_a_saved_model_reads_a_form_that_training_never_had(trained, later):
    stored = json.loads(json.dumps(Lexicon.of_graphemes([trained]).stored()))
    assert Lexicon.from_stored(stored).tokenize(later) == [trained]


def test_a_lexicon_and_spelling_rules_may_have_the_other_form():
    listed = Lexicon({"coş": [Pronunciation(("k", "o", "S"))]}).fitted(["un coș"])
    assert listed.tokenize("Coș") == ["coş"]
    ruled = Tokenizer(rules=(("ţ", ("t", "s")),)).fitted([ROMANIAN])
    assert ruled.spell("rațe") == ["r", "a", "t", "s", "e"]


@pytest.mark.parametrize(
    "texts",
    [GLOTTAL, ["'ili ta'u lua'", "'ama' ku'a"], ["k'ama 'ata' ts'i 'ik", "'ūl 'ab'"]],
)
def test_a_glottal_stop_stays_at_both_ends_of_a_word(texts):
    assert words_of(texts) == texts
    autocorrected = [f" {x}".replace(" '", " ‘").replace("'", "’") for x in texts]
    assert words_of(autocorrected) == texts


def test_glottal_stops_are_phones_and_can_be_named():
    assert phones_of(GLOTTAL)["'ama'"] == "' a m a '"
    assert words_of([*GLOTTAL, "‘kata’"])[-1] == "kata"
    assert Lexicon({}, True).fitted(["'ama'"], "'").tokenize("'ama'") == ["'ama'"]


@pytest.mark.parametrize(
    "texts",
    [
        ["a word in 'quotes'"],
        ["don't tell 'em the dogs' owner said 'quotes'"],
        ["'I think so,' he said", "'Are you sure' is in 'quotes'"],
        ["‘I think so’ and ‘oh no’", "yes ma'am", "it's ‘quotes’"],
        ["l'eau d'abord", "qu'il a dit 'oui' et 'quotes'"],
    ],
)
def test_quotation_marks_are_still_dropped(texts):
    assert words_of(texts)[-1].endswith(" quotes")


def test_hangul_is_said_in_jamo_and_written_in_syllables():
    assert phones_of(["가다 간"]) == {"가다": "ᄀ ᅡ ᄃ ᅡ", "간": "ᄀ ᅡ ᆫ"}
    blocks = [chr(0xAC00 + 28 * n + final) for n in range(19 * 21) for final in (0, 1, 4, 8)]
    assert len(set(" ".join(phones_of(blocks).values()).split())) == 19 + 21 + 3

    lang = Lang.for_training(Lexicon.of_graphemes(["가다 간"]), {"가다", "간"})
    assert lang.entries("단")
    spellings = OpenVocabulary.train([["가다", "간"]], [], lang).spellings
    assert set(spellings.words[END_ID + 1 :]) == {"가", "다", "간"}


def test_a_released_tokenizer_does_as_it_did():
    settings = {"version": 3, "letters": "'", "phrases": [], "rules": [], "dotless": False}
    stored = {"listener": {}, "text_tokenizer": settings}
    tokenizer = Tokenizer.from_stored(recognizer_settings(stored, ())["text_tokenizer"])
    lexicon = Lexicon({}, True, tokenizer).fitted([*GLOTTAL, "coș coş"])
    assert lexicon.tokenize("'ama' coș coş мʼяч ﬁ") == ["ama", "coș", "coş", "мʼяч", "ﬁ"]
    assert lexicon.tokenizer.spell("간다") == ["간", "다"]
    assert json.loads(json.dumps(lexicon.tokenizer.stored())) == settings


@given(st.lists(st.text("akșş'’‘ʼʻ`′ .간\u0456iм", max_size=12), min_size=1, max_size=4))
def test_a_word_that_was_read_reads_as_itself(texts):
    lexicon = Lexicon.of_graphemes(texts)
    stored = json.loads(json.dumps(lexicon.stored()))
    assert Lexicon.from_stored(stored).tokenizer == lexicon.tokenizer
    for word in lexicon.entries:
        assert lexicon.tokenizer.lower(word) == word == unicodedata.normalize("NFC", word)
