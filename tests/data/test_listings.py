"""Public corpora as they are distributed, Kaldi's forms, copies, and files that go unused."""

import json
import shutil

import kaldiio
import lhotse
import numpy as np
import pytest
import soundfile
from builders import write_tones

from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.audio import read_audio
from sslspeech.data.copies import skip_copies
from sslspeech.data.corpus import Utterance
from sslspeech.data.formats.archives import read_features
from sslspeech.data.readers import read_speech
from sslspeech.data.splits import SpeechSplit, without_shared_audio


def build(root, files):
    """A number is the seed of a recording."""
    for name, content in files.items():
        if isinstance(content, int):
            write_tones(root / name, content)
        else:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(content, "utf-8")
    return root


def fields(path, *names):
    return [tuple(getattr(u, name) for name in names) for u in read_speech(path).utterances]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("offset,duration", "0,0.25", "0.5,0.25"),
        ("Start time (s),End time (s)", "0,0.25", "0.5,0.75"),
        ("begin_ms,dur_ms", "0,250", "500,250"),
        ("onset,offset", "0,0.25", "0.5,0.75"),
        ("start,stop", "0:00:00,0:00:00.25", "0:00.5,0:00.75"),
        ("offset,duration", ",0.25", "0.5,0.25"),
    ],
)
def test_a_tables_times(tmp_path, header, first, second):
    build(tmp_path, {"a.wav": 0, "x.csv": f"audio,{header}\na.wav,{first}\na.wav,{second}\n"})
    assert fields(tmp_path / "x.csv", "start", "end") == [(0, 0.25), (0.5, 0.75)]


def test_nemo_manifests(tmp_path):
    rows = [{"audio_filepath": f"wav/{x}.wav", "duration": 0.5, "text": x} for x in "ab"]
    build(tmp_path, {"wav/a.wav": 0, "wav/b.wav": 1, "train_manifest.json": json.dumps(rows[0])})
    build(tmp_path, {"test_manifest.json": json.dumps({**rows[1], "offset": 0.25})})
    found = fields(tmp_path, "text", "start", "end", "subset")
    assert found == [("a", 0, None, "train"), ("b", 0.25, 0.75, "test")]


def test_a_column_that_would_change_the_reading_is_named(tmp_path):
    build(tmp_path, {"a.wav": 0, "x.csv": "audio,clip_from,split,votes\na.wav,1,spare,2\n"})
    first, second = read_speech(tmp_path / "x.csv").concerns
    assert "the column clip_from is not read" in first
    assert "'spare' is not understood as a subset" in second


@pytest.mark.parametrize("mark", "\t,")
@pytest.mark.parametrize(
    "texts",
    [('"No', "go", 'on"'), ("go", "on", '"No'), ('"No', '"go', 'a "b" c'), ('5" x', "a", "b")],
)
def test_a_lone_quotation_mark_joins_no_rows(tmp_path, mark, texts):
    rows = [("path", "sentence", "age"), *((f"{i}.wav", x, "") for i, x in enumerate(texts))]
    build(tmp_path, {"0.wav": 0, "1.wav": 1, "2.wav": 2, "x.tsv": "\n".join(map(mark.join, rows))})
    assert fields(tmp_path / "x.tsv", "text") == [(text,) for text in texts]


@pytest.mark.parametrize("mark", "\t,")
def test_a_quoted_cell_may_still_have_several_lines(tmp_path, mark):
    text = f'audio{mark}text\na.wav{mark}"one\n""two"", three"\nb.wav{mark}"four"\n'
    build(tmp_path, {"a.wav": 0, "b.wav": 1, "x.csv": text})
    assert fields(tmp_path / "x.csv", "text") == [('one\n"two", three',), ("four",)]


def test_common_voice(tmp_path):
    head, rows = "client_id\tpath\tsentence\n", [f's{i}\t{i}.mp3\t"No," {i}\n' for i in range(3)]
    files = {
        f"xx/{name}.tsv": head + row
        for name, row in zip(("train", "dev", "test"), rows, strict=True)
    }
    build(tmp_path, {**files, **{f"xx/clips/{i}.mp3": i for i in range(3)}})
    assert fields(tmp_path / "xx" / "dev.tsv", "id", "speaker", "text") == [("1", "s1", '"No," 1')]
    assert fields(tmp_path, "speaker", "subset") == [
        ("s0", "train"),
        ("s1", "development"),
        ("s2", "test"),
    ]


def test_librispeech(tmp_path):
    for seed, (part, name) in enumerate([("train-clean-5", "31-4"), ("dev-other", "8-15")]):
        stem = f"{part}/{name.replace('-', '/')}/{name}"
        build(tmp_path, {f"{stem}-0000.flac": seed, f"{stem}.trans.txt": f"{name}-0000 IT'S A\n"})
    build(tmp_path, {"SPEAKERS.TXT": "; a list", "README.TXT": "Hello"})
    assert fields(tmp_path, "id", "speaker", "text", "subset") == [
        *(("8-15-0000", "8", "IT'S A", "development"), ("31-4-0000", "31", "IT'S A", "train"))
    ]
    assert not read_speech(tmp_path).concerns


@pytest.mark.parametrize("named", ["", "metadata.csv"])
def test_ljspeech(tmp_path, named):
    text = 'a|"2, he said|"two, he said\nb|no|\nc|gone|gone\n'
    build(tmp_path / "voice", {"wavs/a.wav": 0, "wavs/b.wav": 1, "metadata.csv": text})
    found = fields(tmp_path / "voice" / named, "id", "speaker", "text")
    assert found == [("a", "voice", '"two, he said'), ("b", "voice", "no")]
    assert "line 3" in read_speech(tmp_path / "voice" / named).skipped["c"]


def test_kaldi_ranges_equal_kaldiios(tmp_path):
    matrix = np.arange(60, dtype=np.float32).reshape(12, 5)
    kaldiio.save_ark(str(tmp_path / "m.ark"), {"m": matrix})
    ranges = {"a": "[2:4]", "b": "[0:11,1:3]", "c": "[:,4:4]", "long": "[5:40]"}
    build(
        tmp_path, {"feats.scp": "".join(f"{k} {tmp_path}/m.ark:2{x}\n" for k, x in ranges.items())}
    )
    *good, long = read_speech(tmp_path).utterances
    for u in good:
        expected = kaldiio.load_mat(f"{tmp_path}/m.ark:2{ranges[u.id]}")
        np.testing.assert_array_equal(read_features(u, 100), expected)
    with pytest.raises(InputError, match="leaves its 12 x 5 matrix"):
        read_features(long, 100)


@pytest.mark.parametrize("writer", [None, "soundfile"])
@pytest.mark.parametrize("named", ["", "wav.ark"])
def test_audio_in_a_kaldi_archive(tmp_path, writer, named):
    sounds = {name: (8000, np.arange(n, dtype=np.int16)) for name, n in (("a", 900), ("b", 500))}
    paths = (str(tmp_path / name) for name in ("wav.ark", "wav.scp"))
    kaldiio.save_ark(next(paths), sounds, next(paths), write_function=writer)
    found = {u.id: read_audio(u.audio, 8000) for u in read_speech(tmp_path / named).utterances}
    assert {k: (x * 32768).tolist() for k, x in found.items()} == {
        k: x.tolist() for k, (_, x) in sounds.items()
    }


def test_kaldi_channels(tmp_path):
    build(tmp_path, {"c.wav": 0, "wav.scp": "l c.wav\nr c.wav\n"})
    build(tmp_path, {"reco2file_and_channel": "l c A\nr c B\n"})
    assert fields(tmp_path, "channel") == [(0,), (1,)]
    build(tmp_path, {"segments": "a l 0 1 1\nb l 0 1 A\nc r 0 1\nd r 0 1 up\n"})
    assert fields(tmp_path, "id", "channel") == [("a", 1), ("b", 0), ("c", 1)]


def test_recordings_that_kaldi_lists_leave_out_are_named(tmp_path):
    files = {
        "a.wav": 0,
        "b.wav": 1,
        "c.wav": 2,
        "wav.scp": "a a.wav\nb b.wav",
        "segments": "x a 0 1",
    }
    assert list(read_speech(build(tmp_path, files)).concerns.values()) == [["b"], ["c.wav"]]


def test_no_copy_of_held_out_audio_is_left_to_train_on(tmp_path):
    build(tmp_path, {"Train/a.wav": 0, "Train/renamed.wav": 1, "Test/b.wav": 1, "Test/c.wav": 2})
    shutil.copytree(tmp_path / "Train", tmp_path / "everything")
    soundfile.write(tmp_path / "everything" / "c.flac", *soundfile.read(tmp_path / "Test/c.wav"))
    corpus = read_speech(tmp_path)
    skip_copies(corpus)
    assert [(u.id, u.subset) for u in corpus.utterances] == [
        ("b", "test"),
        ("Test/c", "test"),
        ("Train/a", "train"),
    ]
    assert corpus.skipped["Train/renamed"] == "its audio is that of b, in the test subset"


def test_a_stretch_that_holds_test_speech_is_a_copy(tmp_path):
    rows = "whole,a.wav,0,1,train\npart,a.wav,0.2,0.4,test\nnext,a.wav,0.39,1,train\n"
    corpus = read_speech(
        build(tmp_path, {"a.wav": 0, "x.csv": "id,audio,start,end,split\n" + rows}) / "x.csv"
    )
    skip_copies(corpus)
    assert list(corpus.skipped) == ["whole"]


def test_drawn_utterances_that_are_trained_on_are_not_held_out(tmp_path, caplog):
    build(tmp_path, {"a.wav": 0, "b.wav": 0, "c.wav": 1})
    a, b, c = (Utterance(name, tmp_path / f"{name}.wav", name, text="x") for name in "abc")
    assert without_shared_audio(SpeechSplit([a], [c], [b])) == ([a, b], [c], [])
    assert "b (as a)" in caplog.text


def test_lhotse_subsets_come_from_the_manifests_names(tmp_path):
    build(tmp_path, {"a.wav": 0, "b.wav": 1})
    a, b = (lhotse.Recording.from_file(tmp_path / f"{name}.wav").to_cut() for name in "ab")
    for part, cuts in {"train": [a], "dev": [b], "all": [a, b]}.items():
        lhotse.CutSet(cuts).to_file(tmp_path / f"my_cuts_{part}.jsonl")
    assert fields(tmp_path, "id", "subset") == [("a", "train"), ("b", "development")]


def test_validate_names_what_is_unused_and_what_would_be_skipped(tmp_path, capsys):
    unused = {
        **{"b.docx": "", "b.stm": "", "lost.eaf": "", "typo.txt": "go", "c.raw": "", "a.mp4": ""},
        **{
            "a.srt": "1\n00:00:00,000 --> 00:00:01,000\ngo\n",
            "texts/b.txt": "go",
            "list.csv": "audio,text\n",
            "d.bak": 2,
            "said.tsv": "b\tgo\n",
        },
    }
    harmless = {"README.txt": "", "lexicon.txt": "", "a.pfsx": "", "._a.wav": "", "photo.jpg": ""}
    used = {"a.wav": 0, "a.txt": "go 12", "b.wav": 1, "dots.wav": 3, "dots.txt": "..."}
    with pytest.raises(SystemExit, match="1"):
        main(["validate", str(build(tmp_path, unused | harmless | used))])
    lines = capsys.readouterr().out.splitlines()
    problems = dict(line.strip().split(": ", 1) for line in lines if line.startswith("  "))
    assert problems.keys() == {*unused, "b", "dots", "12"}
    assert "do not tell how it is spoken" in problems["12"]


def test_validate_reads_precomputed_features(tmp_path, capsys):
    for name, matrix in {
        "a": np.ones((9, 3)),
        "b": np.ones((9, 3)),
        "wide": np.ones((9, 4)),
        "nan": np.full((9, 3), np.nan),
    }.items():
        np.save(tmp_path / name, matrix)
    with pytest.raises(SystemExit):
        main(["validate", str(tmp_path)])
    output = capsys.readouterr().out
    assert "problems: 2\n  nan: " in output
    assert "wide: has 4 features, not 3" in output
