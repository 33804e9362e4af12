"""Every speaker is read, and no gloss, translation or number is taken for speech."""

import logging

import numpy as np
import pytest
import soundfile
from builders import write_textgrid
from hypothesis import given
from hypothesis import strategies as st

from sslspeech import InputError
from sslspeech.data.annotations.layers import Layer
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.corpus import Segment
from sslspeech.data.readers import read_corpus, read_speech

FIRST = [(0.5, 2, "nuse tesu"), (5, 7, "sun ka")]
SECOND = [(1.8, 4, "mo pa ru")]
MEANING = [(0.5, 2, "the goat left"), (5, 7, "it is red")]
WORDS = [(0.6, 1.1, "nuse"), (1.1, 1.6, "tesu"), (5.2, 5.6, "sun"), (5.6, 5.9, "ka")]
PHONES = [(0.6 + i / 8, 0.6 + (i + 1) / 8, phone) for i, phone in enumerate("nusetesu")]
SCORES = [(start, end, "0.93") for start, end, _ in PHONES]


@pytest.fixture
def read(tmp_path):
    soundfile.write(tmp_path / "talk.wav", np.zeros(8000 * 8), 8000)

    def read(tiers, reader=read_speech, **options):
        write_textgrid(tmp_path / "talk.TextGrid", tiers)
        return reader(tmp_path, **options)

    return read


def spoken(corpus):
    return [(u.start, u.end, u.text) for u in corpus.utterances]


@pytest.mark.parametrize(
    ("names", "speakers"),
    [
        (("Persephone", "Mr Butterworth"), None),
        (("Contexter", "Phone caller"), None),
        (("Note taker", "English teacher"), None),
        (("Tone", "Translator"), None),
        (("Wordsworth", "Glossop"), None),
        (("1", "2"), None),
        (("Ана", "李"), None),
        (("Ana text", "Ben_transcription"), ("Ana", "Ben")),
        (("tx@Ana", "tx@Ben"), ("Ana", "Ben")),
        (("Ana - utterances", "Ben - words"), ("Ana", "Ben")),
        (("words-S1", "wordsS2"), ("S1", "S2")),
        (("Ana_phrase-txt-qaa", "B_phrase-txt-en"), ("Ana", "B")),
        (("transcript", "Ben"), ("talk", "Ben")),
    ],
)
def test_speakers_who_take_turns_are_all_read(read, names, speakers):
    corpus = read(dict(zip(names, (FIRST, SECOND), strict=True)))
    first, second = speakers or names
    assert spoken(corpus) == sorted(FIRST + SECOND)
    assert [u.speaker for u in corpus.utterances] == [first, second, first]
    assert not corpus.concerns


@pytest.mark.parametrize(
    "tiers",
    [
        {"English translation": MEANING, "Nuse": FIRST},
        {"free translation": MEANING, "line": FIRST},
        {"ft@A": MEANING, "ref@A": [(0.5, 2, "goat.001"), (5, 7, "goat.002")], "tx@A": FIRST},
        {"n": [(0.5, 2, "1"), (5, 7, "2")], "Ana": FIRST},
        {"x": [(0.5, 2, "goat_01"), (5, 7, "goat_02")], "Ana": FIRST},
        {
            "B_phrase-segnum-fr": [(0.5, 2, "1.1")],
            "B_phrase-lit-fr": MEANING,
            "B_phrase-txt-x": FIRST,
        },
        {"sentence": [(0.5, 2, "1"), (5, 7, "2")], "Ana": FIRST},
        {"A_phrase-txt-x-fonipa": [(0.5, 2, "nusɛ tɛsu")], "A_phrase-txt-x": FIRST},
        {"Notes": [(2.5, 4, "a door shuts")], "Ana": FIRST},
        {"phonetic": [(0.5, 2, "nusɛ tɛsu"), (5, 7, "sũ ka")], "Ana": FIRST},
        {"Ana": FIRST, "Ana - utterances": FIRST, "Ana - word confidence": SCORES},
    ],
    ids=lambda tiers: " ".join(tiers),
)
def test_only_the_transcript_is_read_and_the_log_says_so(read, caplog, tiers):
    caplog.set_level(logging.INFO)
    corpus = read(tiers)
    assert spoken(corpus) == FIRST
    assert not corpus.concerns
    assert "is the transcript" in caplog.text
    assert all(repr(name) in caplog.text for name in tiers)


LOOSE_MEANING = [(0.4, 2.2, "nani i go"), (4.8, 7.1, "hem i red")]


@pytest.mark.parametrize(
    "tiers",
    [
        {"Nuse": FIRST, "Bislama": LOOSE_MEANING},
        {"English": MEANING, "Nuse": FIRST},
        {"text-en": MEANING, "text-Nuse": FIRST},
        {"Nuse": FIRST[:1], "English": [*MEANING, (2.5, 4, "so it goes")]},
    ],
    ids=lambda tiers: " ".join(tiers),
)
def test_rival_tiers_stop_the_run_until_one_is_chosen(read, tiers):
    with pytest.raises(InputError, match=r"could be its transcript; .* --tier"):
        read(tiers)
    for name, segments in tiers.items():
        assert spoken(read(tiers, tier=name.lower())) == sorted(segments)


def test_an_unexplained_tier_beside_a_named_transcript_is_named_and_can_be_added(read, caplog):
    tiers = {"Bislama": LOOSE_MEANING, "Nuse text": FIRST}
    assert spoken(read(tiers)) == FIRST
    assert "'Bislama' is not read" in caplog.text
    assert [u.speaker for u in read(tiers, tier="Nuse*,Bis*").utterances] == ["Bislama", "Nuse"] * 2


def test_overlapping_speakers_are_kept(read):
    assert len(read({"Ana": FIRST, "Ben": [(1, 1.4, "mm"), (5.5, 6, "eh")]}).utterances) == 4
    assert len(read({"spk1": FIRST, "spk2": MEANING}).utterances) == 4


def test_a_tier_may_name_the_speakers(read):
    corpus = read({"Speaker": [(0.4, 2.1, "Ana"), (5, 7, "Ben")], "line": FIRST})
    assert [(u.speaker, u.text) for u in corpus.utterances] == [
        ("Ana", "nuse tesu"),
        ("Ben", "sun ka"),
    ]


def test_spoken_digits_are_speech_and_a_gloss_of_nothing_is_named(read):
    assert len(read({"Ana": FIRST, "Ben": [(2, 4, "1 2 3")]}).utterances) == 3
    assert "'Gloss' is not read" in next(iter(read({"Ana": FIRST, "Gloss": SECOND}).concerns))


def test_a_file_with_no_transcript_says_so(read):
    corpus = read({"translation": MEANING})
    assert spoken(corpus) == [(0, None, None)]
    assert "none of the tiers 'translation'" in next(iter(corpus.concerns))


@pytest.mark.parametrize("names", [("utterances", "words", "phones"), ("Ana", "x", "y")])
def test_words_and_phones_are_timed_from_the_utterances_start(read, names):
    tiers = dict(zip(names, (FIRST, [(0.5, 0.6, "sil"), *WORDS], PHONES), strict=True))
    first, second = read({**tiers, "phone confidence": SCORES}).utterances
    assert first.words == (Segment(0.1, 0.6, "nuse"), Segment(0.6, 1.1, "tesu"))
    assert [x.label for x in second.words] == ["sun", "ka"]
    assert (first.phones[1], len(first.phones), second.phones) == (Segment(0.225, 0.35, "u"), 8, ())
    assert (first.tier, first.annotation.name) == (names[0], "talk.TextGrid")


def test_words_alone_are_joined_and_take_no_other_speakers_time(read):
    corpus = read({"A - words": WORDS, "B - text": [(1.7, 5.1, "mo pa")]})
    assert spoken(corpus) == [(0.35, 1.7, "nuse tesu"), (1.7, 5.1, "mo pa"), (5.1, 6.15, "sun ka")]
    assert [len(u.words) for u in corpus.utterances] == [2, 0, 2]


def test_tiers_beside_plain_text_time_its_words(read, tmp_path):
    (tmp_path / "talk.txt").write_text("Nuse tesu, sun ka.")
    corpus = read({"words": WORDS})
    assert spoken(corpus) == [(0, None, "Nuse tesu, sun ka.")]
    assert (corpus.utterances[0].words, corpus.concerns) == (tuple(Segment(*x) for x in WORDS), {})
    assert read({"text": FIRST}).concerns == {
        "not used: its recording has another transcript": ["talk.TextGrid"]
    }


def test_the_aligners_own_tiers_give_phones_without_an_option(read):
    tiers = {
        "words": WORDS,
        "phones": PHONES,
        "word confidence": SCORES,
        "phone confidence": SCORES,
    }
    for prefix in ("", "Persephone - "):
        (utterance,) = read({prefix + k: x for k, x in tiers.items()}, read_corpus).utterances
        assert "".join(x.label for x in utterance.phones) == "nusetesu"
    with pytest.raises(InputError, match="no clear phone tier"):
        read({"phones": PHONES, "phonemes": PHONES}, read_corpus)


def test_speakers_that_differ_only_in_spelling_are_named(read):
    corpus = read(
        {"Ana-María": FIRST, "ana maría": SECOND, "1-12": [(7, 7.4, "a")], "11-2": [(7.5, 8, "b")]}
    )
    assert list(corpus.concerns.values()) == [["'Ana-María' and 'ana maría'"]]


SPANS = st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9)), min_size=1, max_size=5)


@given(SPANS, SPANS)
def test_the_share_of_overlap_equals_a_count_of_seconds(own, other):
    first, second = (
        Layer(Tier("x", tuple(Segment(a, a + n, "y") for a, n in sorted(x)))) for x in (own, other)
    )
    covered = {t for start, length in other for t in range(start, start + length)}
    seconds = [t in covered for start, length in own for t in range(start, start + length)]
    assert first.share_within(second) == pytest.approx(np.mean(seconds))
