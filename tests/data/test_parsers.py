"""Each parser reads back what was written, and meets any damage with a clear error."""

import json
import unicodedata
from contextlib import suppress

import pytest
from builders import write_textgrid, write_tones
from hypothesis import given, settings
from hypothesis import strategies as st

from sslspeech import InputError, read_arpa
from sslspeech.data import ipa
from sslspeech.data.annotations.files import read_tiers
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.formats.document_labels import read_document_labels
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.data.lexicon import Lexicon, read_lexicon
from sslspeech.data.readers import read_corpus, read_speech
from sslspeech.data.tables.reader import read_table
from sslspeech.data.text import read_text
from sslspeech.fsa.lm.arpa import format_arpa
from sslspeech.fsa.lm.ngram import train_ngram

WORDS = st.text("abéŋʃЖ語", min_size=1, max_size=5)
PHONES = st.text("abéŋʃЖ", min_size=1, max_size=2)
PHRASES = st.text("abé語 ,;\"'\t<", max_size=12).map(lambda text: f"a{text}b")
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parsers")
    write_tones(folder / "a.wav", 0)
    return folder


def saved(path, text, encoding="utf-8", line_end="\n"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(unicodedata.normalize("NFD", text), encoding, newline=line_end)
    return path


@given(st.lists(PHRASES, min_size=1), ENCODINGS, LINE_ENDS)
def test_text_comes_back_in_any_form(folder, lines, encoding, line_end):
    assert read_text(saved(folder / "text", "\n".join(lines), encoding, line_end)) == "\n".join(
        lines
    )


@given(
    st.dictionaries(WORDS, st.lists(PHONES, min_size=1), min_size=1),
    st.sampled_from(" \t,;"),
    ENCODINGS,
)
def test_a_lexicon_comes_back(folder, entries, mark, encoding):
    text = "".join(f"{word}{mark}{' '.join(phones)}\n" for word, phones in entries.items())
    lexicon = read_lexicon(saved(folder / "lexicon", text, encoding))
    assert {word: list(found[0].phones) for word, found in lexicon.entries.items()} == entries


@given(st.lists(PHRASES, min_size=1, max_size=5), ENCODINGS, LINE_ENDS)
def test_a_table_of_utterances_comes_back(folder, texts, encoding, line_end):
    rows = [(str(index), "a.wav", text) for index, text in enumerate(texts)]
    path = saved(folder / "list.csv", format_csv(("id", "audio", "text"), rows), encoding, line_end)
    assert [u.text for u in read_speech(path).utterances] == texts


@given(
    st.lists(PHRASES.map(lambda x: " ".join(x.split())), min_size=1, max_size=5),
    ENCODINGS,
    st.booleans(),
)
def test_a_textgrid_comes_back(folder, labels, encoding, short):
    segments = [Segment(index, index + 1, label) for index, label in enumerate(labels)]
    path = saved(folder / "grid", format_textgrid({"t": segments}, len(labels)), encoding)
    if short:
        write_textgrid(path, {"t": [(x.start, x.end, x.label) for x in segments]}, "short_textgrid")
    assert list(read_tiers(path)[0].segments) == segments


@given(
    st.lists(st.lists(WORDS, min_size=1, max_size=4), min_size=1, max_size=6),
    st.integers(1, 3),
    LINE_ENDS,
)
def test_a_language_model_comes_back(folder, sentences, order, line_end):
    model = train_ngram(sentences, order, [])
    again = read_arpa(saved(folder / "lm", format_arpa(model), "utf-16", line_end))
    assert (again.words, again.keys.tolist()) == (model.words, model.keys.tolist())
    assert again.log_probs == pytest.approx(model.log_probs, rel=1e-5, abs=1e-5)


@given(st.text(max_size=30))
def test_tokens_hold_no_space_and_stay_as_they_are(text):
    tokens = Lexicon({}, spelled=True).tokenize(text)
    assert all(token and token.split() == [token] for token in tokens)


@given(st.text("aeʃtsʒɡgːʰ̃͡ˈ .7ж", max_size=12))
def test_ipa_is_split_for_good_or_refused(text):
    with suppress(InputError):
        phones = ipa.phones_of(text)
        assert ipa.phones_of(" ".join(phones)) == phones


def beside(name, text, reader=read_speech):
    def read(path):
        saved(path.with_name(name), text)
        return reader(path.parent)

    return read


def beside_audio(path):
    write_tones(path.with_suffix(".wav"), 0)
    return read_corpus(path.parent)


SOURCE = {"type": "file", "channels": [0], "source": "a.wav"}
CUT = {
    "id": "c",
    "start": 0,
    "recording": {"id": "r", "sources": [SOURCE]},
    "supervisions": [{"id": "s", "start": 0, "duration": 1, "channel": 0, "text": "x"}],
}
SAMPLES = {
    "lexicon": (read_lexicon, "a 0.5 x y\nb(2)\tz\n;; c\n"),
    "lm": (read_arpa, format_arpa(train_ngram([["a", "b"]], 2, []))),
    "grid": (read_tiers, format_textgrid({"t": [Segment(0, 1, "a")]}, 2)),
    "lab": (read_tiers, "#\n0.1 125 a\n0.2 125 b\n"),
    "timit/a.phn": (beside_audio, "0 800 h#\n800 1600 aa\n"),
    "rows.csv": (read_table, "x,y,label\n1,2,a\n3,4,b\n"),
    "rows.arff": (
        read_table,
        "@relation r\n@attribute x real\n@attribute c {a,b}\n@data\n1,a\n{0 2}\n",
    ),
    "labels.csv": (lambda path: read_document_labels(path, {"a", "b"}), "id,label\na,x\nb,y\n"),
    "list.tsv": (read_speech, "audio\ttext\tstart\tend\na.wav\tx\t0\t1\n"),
    "list.jsonl": (read_speech, '{"audio": "a.wav", "text": "x", "end": 1}\n'),
    "cuts.jsonl": (read_speech, json.dumps(CUT)),
    "kaldi/wav.scp": (beside("text", "a x"), "a ../a.wav\nb ../a.wav:3\n"),
    "timed/segments": (beside("wav.scp", "r ../a.wav"), "a r 0 1\nb r 0.5 -1\n"),
}
SPLICES = st.sampled_from(
    [
        "",
        "\n",
        '"',
        "\\",
        "[]",
        "{",
        "-1",
        "1e999",
        "nan",
        "0",
        "²",
        "null",
        " ",
        ",",
        "\t",
        "9" * 5000,
        "[" * 5000,
    ]
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=80)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 4), SPLICES), min_size=1, max_size=2
    )
)
def test_a_damaged_file_is_read_or_its_name_is_in_the_error(folder, name, edits):
    read, text = SAMPLES[name]
    read(saved(folder / name, text))
    for place, removed, added in edits:
        place %= len(text)
        text = text[:place] + added + text[place + removed :]
    message = str(folder)
    try:
        read(saved(folder / name, text))
    except InputError as error:
        message = str(error)
    assert str(folder) in message
