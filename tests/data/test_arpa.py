"""The words of an ARPA file are whatever its toolkit took for words."""

import math

import pytest

from sslspeech import read_arpa
from sslspeech.fsa.lm.arpa import format_arpa


def unigrams(path, lines):
    text = "\n".join(["\\data\\", f"ngram 1={len(lines)}", "\\1-grams:", *lines, "\\end\\"])
    path.write_text(text, "utf-8")
    model = read_arpa(path)
    scores = zip(model.keys, model.log_probs, strict=True)
    return {model.words[key]: round(score / math.log(10), 4) for key, score in scores}


@pytest.mark.parametrize(
    "word", ["ten\xa0500", "a\u202fb", "\u3000", "\x85", "\u200b", "ten\u2009"]
)
@pytest.mark.parametrize("backoff", ["", "\t-0.5"])
def test_only_spaces_and_tabs_divide_fields(tmp_path, word, backoff):
    found = unigrams(tmp_path / "lm", ["-1 ten", f"-2\t{word}{backoff}"])
    assert (found["ten"], found[word]) == (-1, -2)
    (tmp_path / "again").write_text(format_arpa(read_arpa(tmp_path / "lm")), "utf-8")
    assert word in read_arpa(tmp_path / "again").words


def test_a_repeated_ngram_is_named_and_does_not_replace_a_likelier_one(tmp_path, caplog):
    assert unigrams(tmp_path / "lm", ["-1 go", "-6 ɡo"])["go"] == -1
    assert "line 5: an n-gram is repeated" in caplog.text
