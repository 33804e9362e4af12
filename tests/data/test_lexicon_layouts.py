"""No title, gloss, probability or phrase of a lexicon is taken for phones."""

import pytest

from sslspeech import InputError
from sslspeech.data.lexicon import read_lexicon

WORDS = {"nuse": ("n", "u", "s", "e"), "tesu": ("t", "e", "s", "u"), "sun": ("s", "u", "n")}


def read(tmp_path, text):
    (tmp_path / "words.txt").write_text(text, "utf-8")
    entries = read_lexicon(tmp_path / "words.txt").entries
    return {word: found[0].phones for word, found in entries.items()}


def lines(form, glosses=("goat", "to go", "red")):
    rows = zip(WORDS.items(), glosses, strict=True)
    return "".join(form.format(w=w, p=" ".join(p), g=gloss) + "\n" for (w, p), gloss in rows)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (lines("{w}\t{p}\t{g}"), "only column 1"),
        (lines("{w}\t{g}\t{p}"), "only column 2"),
        (lines("{w}\t{p}\t{g}", ("n", "v", "adj")), "only column 1"),
        (lines("{w}\t{p}\t{g}", ("12", "7", "130")), "only column 1"),
        (lines("{w}\t{p}\t{g}", ("goat", "", "")), "only column 1"),
        (lines("{w},{p},{g}"), "only column 1"),
        (lines("{w}   {p}   {g}"), "only column 1"),
        (lines("{p}\t{w}"), "before the word"),
        ("Nuse words, v2\n" + lines("{w}\t{p}"), "line 1"),
        ("Lexicon v2\n" + lines("{w}\t{p}"), "line 1"),
        ("Wort\tAussprache\n" + lines("{w}\t{p}"), "line 1"),
        ("My field notes\n" + lines("{w} {p}"), "line 1"),
        (lines("{w} 0.5\t{p}"), ""),
        (lines("{w} 1\t{p}"), ""),
        (lines("{w}\t{g}\t{p}", ("1", "0.25", "")), ""),
        (lines("{w} {g} {p}", ("1", "0.25", "1")), ""),
        (lines("\u200f{w}\u200e\t{p}"), ""),
    ],
)
def test_the_phones_are_found(tmp_path, caplog, text, warning):
    assert read(tmp_path, text) == WORDS
    assert warning in caplog.text
    assert ("WARNING" in caplog.text) == bool(warning)


@pytest.mark.parametrize("glosses", [("goat", "water", "house"), ("dog", "cat", "pot")])
def test_glosses_that_no_column_sets_apart_are_refused(tmp_path, glosses):
    with pytest.raises(InputError, match=r"words.txt, line 1, 2, 3: .* looks like a word"):
        read(tmp_path, lines("{w} {p} {g}", glosses))


def test_a_phone_may_be_a_digit_and_a_noise_may_have_any_name(tmp_path):
    found = read(tmp_path, "na\t1 n a\nta\t1 t a\n[laugh]\tlaughter\n")
    assert found == {"na": ("1", "n", "a"), "ta": ("1", "t", "a"), "[laugh]": ("laughter",)}


@pytest.mark.parametrize("mark", ["\t", "   "])
def test_a_phrase_is_one_entry(tmp_path, mark):
    text = f"nuse sun{mark}n u s u n\n" + lines("{w}" + mark + "{p}")
    assert read(tmp_path, text) == {"nuse_sun": ("n", "u", "s", "u", "n"), **WORDS}


def test_pronunciations_without_spaces_are_warned_of(tmp_path, caplog):
    read(tmp_path, "nuse\tnuːse\ntesu\ttɛsu\n")
    assert "put spaces between phones" in caplog.text
