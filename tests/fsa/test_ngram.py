import gzip
from collections import Counter
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.fsa.lm.arpa import format_arpa, read_arpa
from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.fsa.lm.trie import advance

TEXTS = st.lists(st.lists(st.sampled_from("abc"), max_size=6), min_size=1, max_size=30)
ARPA = """Made by a tool. The data starts at \\data\\ and stops at
\\end\\

\\data\\
ngram 1=4
ngram 2=2
ngram 3=1

\\1-grams:
-99\t<s>\t-0.5
-1.0\t</s>

-0.5\tA -0.25
-0.7 B

\\2-grams:
-0.2\t<s> A\t-0.1
-0.3\tA B

\\3-grams:
-0.05 B A B
\\end\\
"""


def probability(model, *words):
    state = 0
    for word in words:
        score, state = advance(model.trie, state, model.ids[word])
    return np.exp(score)


def arpa_log_probability(text, sentence):
    """By the format's own definition, in base ten."""
    rows = [line.split("\t") for line in text.split("\n") if "\t" in line]
    table = {tuple(row[1].split()): (float(row[0]), float([*row, 0][2])) for row in rows}

    def of(ngram):
        return (
            table[ngram][0] if ngram in table else table.get(ngram[:-1], (0, 0))[1] + of(ngram[1:])
        )

    words = ("<s>", *sentence, "</s>")
    return sum(of(words[:end]) for end in range(2, len(words) + 1))


@given(TEXTS, st.integers(1, 6), st.text("abc", max_size=8), st.integers(0, 99))
def test_a_pruned_model_of_any_order_scores_as_arpa_defines(
    tmp_path_factory, sentences, order, sentence, seed
):
    lines = format_arpa(train_ngram(sentences, order, "abc")).split("\n")
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "pruned.arpa"
    longest = max(line.count(" ") for line in lines if "\t" in line)
    text = "\n".join(
        x for x in lines if "\t" not in x or x.count(" ") in (0, longest) or random.random() < 0.7
    )
    path.write_text(text)
    model = read_arpa(path)
    assert model.order == longest + 1
    for own in (sentence, sentences[0]):
        assert model.log_probability(own) / np.log(10) == pytest.approx(
            arpa_log_probability(text, own)
        )


def test_a_longer_model_knows_what_a_trigram_cannot():
    sentences = [list("abbba"), list("cbbbc")] * 9
    trigram, longer = (train_ngram(sentences, order) for order in (3, 5))
    assert trigram.log_probability("abbba") == pytest.approx(trigram.log_probability("abbbc"))
    assert longer.log_probability("abbba") > longer.log_probability("abbbc") + 2


@given(TEXTS, st.integers(1, 6))
def test_every_history_sums_to_one(sentences, order):
    model = train_ngram(sentences, order, vocabulary="abcd")
    for history in [("<s>",), *product(["<s>", *"abd"], "acd"), ("<s>", *sentences[0])]:
        assert sum(
            probability(model, *history, word) for word in [*"abcd", "</s>"]
        ) == pytest.approx(1)


def test_a_bigram_equals_the_kneser_ney_formula():
    sentences = [list("abab"), list("ab"), list("cb")]
    bigrams = Counter(
        pair for s in sentences for pair in zip(["<s>", *s], [*s, "</s>"], strict=True)
    )
    contexts, discount = Counter(word for _, word in bigrams), {1: 0.5, 2: 1.0, 3: 1.5}
    spare = sum(discount[n] for n in contexts.values()) / 4
    unigram = (contexts["a"] - discount[contexts["a"]] + spare) / contexts.total()
    # After b: a once, and the end three times.
    assert probability(train_ngram(sentences, 2), "b", "a") == pytest.approx(
        (0.5 + 2.0 * unigram) / 4
    )


@given(TEXTS, st.integers(1, 6))
def test_arpa_round_trip(tmp_path_factory, sentences, order):
    model, path = train_ngram(sentences, order, "abc"), tmp_path_factory.getbasetemp() / "lm.arpa"
    path.write_text(format_arpa(model))
    assert read_arpa(path).log_probability("abcca") == pytest.approx(
        model.log_probability("abcca"), abs=1e-5
    )


@pytest.mark.parametrize(
    "form", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))]
)
def test_an_untidy_arpa_file(tmp_path, form):
    (tmp_path / "lm").write_bytes(form(ARPA))
    model = read_arpa(tmp_path / "lm")
    expected = {
        "AB": -0.2 - 0.1 - 0.3 - 1.0,
        "BAB": -0.5 - 0.7 - 0.5 - 0.05 - 1.0,
        "A": -0.2 - 0.1 - 0.25 - 1.0,
    }
    assert {
        words: model.log_probability(words) / np.log(10) for words in expected
    } == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARPA.replace("-0.7 B", "B -0.7"), "line 14"),
        (ARPA.replace("-0.7 B", "nan B"), "line 14"),
        (ARPA[: ARPA.index("\\3-")], "cut short"),
        ("a b c", "not an ARPA"),
    ],
)
def test_bad_arpa_files(tmp_path, text, message):
    (tmp_path / "lm").write_text(text)
    with pytest.raises(InputError, match=message):
        read_arpa(tmp_path / "lm")


@given(TEXTS, TEXTS, st.integers(1, 5))
def test_a_private_ngram_is_kept_only_if_enough_different_sentences_have_it(public, private, order):
    def ngrams(sentence):
        words = ("<s>", *sentence, "</s>")
        return {words[i : i + n] for n in range(2, order + 1) for i in range(len(words) - n + 1)}

    model = train_ngram(public[:1], order, "abc", private=private, min_sentences=3)
    rows = (line.split("\t") for line in format_arpa(model).split("\n") if "\t" in line)
    kept = {ngram for row in rows if len(ngram := tuple(row[1].split())) > 1}
    uses = Counter(x for sentence in set(map(tuple, private)) for x in ngrams(sentence))
    assert kept == ngrams(public[0]) | {ngram for ngram, count in uses.items() if count >= 3}
    for history in product("abc", repeat=2):
        total = sum(probability(model, "<s>", *history, word) for word in ("a", "b", "c", "</s>"))
        assert total == pytest.approx(1)


def test_the_ngrams_within_a_public_word_are_kept():
    model = train_ngram([], 3, private=["abcde"], word_places=[0, 1, 2, 0, 1])
    rows = (line.split("\t") for line in format_arpa(model).split("\n") if "\t" in line)
    assert {row[1] for row in rows if " " in row[1]} == {"a b", "b c", "a b c", "d e"}
