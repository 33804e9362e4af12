"""The loop of drafting and correcting: long recordings, filling, the mark, picks and search."""

import csv
import io
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import parselmouth
import pympi
import pytest
import soundfile
from builders import write_textgrid
from elan_files import write_elan
from praatio import textgrid
from running import run_experiment
from small_runs import listing

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech

RATE = 16000
ELAN_ORDER = ["HEADER", "TIME_ORDER", "TIER", "LINGUISTIC_TYPE", "LOCALE", "CONSTRAINT"]


@pytest.fixture(scope="module")
def spoken():
    utterances = read_speech(synthetic_corpus("en")).utterances
    voices = ([u for u in utterances if u.speaker == name] for name in ("f1", "m1"))
    return [utterance for pair in zip(*voices, strict=True) for utterance in pair]


@pytest.fixture(scope="module")
def run(tmp_path_factory, spoken):
    folder = tmp_path_factory.mktemp("drafter")
    corpus = f"data.path={listing(folder / 'corpus.csv', spoken)}"
    quick = ("model.stages=[mono]", "trainer.max_epochs=8", "data.development=0")
    run_experiment(folder / "run", "recognize", corpus, *quick, "decoding.vocabulary=closed")
    return folder / "run"


@pytest.fixture(scope="module")
def model(run):
    return sslspeech.load(run)


def record(folder, utterances):
    """Write `talk.wav`, and return its segments with their true texts."""
    folder.mkdir(exist_ok=True)
    parts, segments = [], []
    for utterance in utterances:
        start = sum(map(len, parts)) / RATE
        parts += [samples := soundfile.read(utterance.audio)[0], np.zeros(RATE // 2)]
        segments.append((round(start, 2), round(start + len(samples) / RATE, 2), utterance.text))
    signal = np.concatenate(parts)
    noise = np.random.default_rng(0).normal(0, 1e-4, len(signal))
    soundfile.write(folder / "talk.wav", signal + noise, RATE)
    return segments


def emptied(segments, typed=1):
    return [*segments[:typed], *((start, end, "") for start, end, _ in segments[typed:])]


def kinds(folder, **options):
    utterances = read_speech(folder, **options).utterances
    return "".join("t" if u.text else "d" if u.draft else "e" for u in utterances)


def test_a_long_recording_is_drafted_by_speaker_with_words_under_sentences(model, spoken, tmp_path):
    segments = record(tmp_path, spoken[:14])
    (transcript,) = model.transcribe(tmp_path, tmp_path, format="elan")
    assert transcript.text == " ".join(text for *_, text in segments)
    document = pympi.Eaf(str(tmp_path / "talk.eaf"))
    for number in (1, 2):
        sentences = sorted(document.get_annotation_data_for_tier(f"speaker {number} - utterances"))
        assert [x[2] for x in sentences] == [x[2] for x in segments[number - 1 :: 2]]
        child = document.get_parameters_for_tier(f"speaker {number} - words")
        assert child["PARENT_REF"] == f"speaker {number} - utterances"
        for start, end, _ in document.get_annotation_data_for_tier(child["TIER_ID"]):
            assert any(x[0] <= start < end <= x[1] for x in sentences)
    places = [ELAN_ORDER.index(x.tag) for x in ElementTree.parse(tmp_path / "talk.eaf").getroot()]
    assert places == sorted(places)

    assert (kinds(tmp_path), kinds(tmp_path, trust_drafts=True)) == ("d" * 14, "t" * 14)
    with pytest.raises(InputError, match="14 unchecked draft"):
        model.align(tmp_path)
    text = (tmp_path / "talk.eaf").read_text("utf-8")
    text = text.replace(f">{segments[0][2]}<", ">other words<")
    (tmp_path / "talk.eaf").write_text(text.replace(f">{segments[1][2]}<", f">{segments[1][2]}.<"))
    assert kinds(tmp_path) == "tt" + "d" * 12
    assert not any(u.words for u in read_speech(tmp_path).utterances)


def test_filling_elan_changes_only_the_values_and_the_mark(model, spoken, tmp_path, capsys):
    segments = record(folder := tmp_path / "mine", spoken[:5])
    typed = [(*segments[0][:2], "cafe\u0301  <typed>"), *emptied(segments)[1:]]
    tiers = {"Ana": typed, "Ana>Terjemahan": [(*segments[2][:2], "tidak")], "notes": [(0, 1, "")]}
    source = write_elan(folder / "talk.eaf", tiers).read_bytes().decode()
    main(["validate", str(folder)])
    assert "of which 1 transcribed\nempty segments: 4\n" in capsys.readouterr().out

    filled = model.transcribe(folder, tmp_path / "out", fill=True)
    assert [x.text for x in filled] == [text for *_, text in segments[1:]]
    result = (tmp_path / "out" / "talk.eaf").read_bytes().decode()
    for transcript in filled:
        value = f"<ANNOTATION_VALUE>{transcript.text}</ANNOTATION_VALUE>"
        result = result.replace(value, "<ANNOTATION_VALUE />", 1)
    assert re.sub(r'\s*<PROPERTY NAME="sslspeech-drafts-1">[^<]*</PROPERTY>', "", result) == source

    saved = pympi.Eaf(str(tmp_path / "out" / "talk.eaf"))
    (folder / "talk.eaf").unlink()
    saved.to_file(str(folder / "talk.eaf"))
    assert kinds(folder) == "tdddd"


def test_a_text_tier_under_ids_gets_the_annotations_that_it_lacks(model, spoken, tmp_path):
    segments = record(tmp_path, spoken[:3])
    ids = [(start, end, f"story.{n}") for n, (start, end, _) in enumerate(segments)]
    write_elan(tmp_path / "talk.eaf", {"ref": ids, "ref>tx": segments[:1], "ref>ft": []})
    with pytest.raises(InputError, match="give --overwrite"):
        model.transcribe(tmp_path, tmp_path, fill=True)
    model.transcribe(tmp_path, tmp_path, fill=True, overwrite=True)
    document = pympi.Eaf(str(tmp_path / "talk.eaf"))
    assert [x[2] for x in document.get_annotation_data_for_tier("tx")] == [x[2] for x in segments]
    assert (document.get_annotation_data_for_tier("ft"), kinds(tmp_path)) == ([], "tdd")


def test_filling_a_textgrid_leaves_pauses_blank_and_praat_keeps_the_mark(model, spoken, tmp_path):
    segments = record(folder := tmp_path / "mine", spoken[:6])
    tiers = {"Ana": emptied(segments[::2]), "Ben": emptied(segments[1::2], 0)}
    grid = textgrid.Textgrid(0, segments[-1][1] + 0.5)
    for name, own in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, own, 0, grid.maxTimestamp))
    grid.save(str(folder / "talk.TextGrid"), "short_textgrid", True)
    assert kinds(folder) == "teeeee"
    model.transcribe(folder, tmp_path / "out", fill=True)
    filled = textgrid.openTextgrid(tmp_path / "out" / "talk.TextGrid", False)
    assert filled.tierNames == ("Ana", "Ben", "drafts")
    assert list(map(tuple, filled.getTier("Ben").entries)) == segments[1::2]
    parselmouth.read(str(tmp_path / "out" / "talk.TextGrid")).save(str(folder / "talk.TextGrid"))
    assert kinds(folder) == "tddddd"


def test_pauses_alone_are_no_empty_segments(spoken, tmp_path):
    segments = record(tmp_path, spoken[:3])
    write_textgrid(tmp_path / "talk.TextGrid", {"Ana": segments[::2]})
    assert (kinds(tmp_path), kinds(tmp_path, filling=True)) == ("tt", "tet")


def test_picks_among_empty_segments_become_a_tier(run, spoken, tmp_path, capsys):
    segments = record(folder := tmp_path / "mine", spoken[:5])
    write_elan(folder / "talk.eaf", {"Ana": emptied(segments)})
    main(["select", str(run), str(folder), "--to-transcribe", "0.1", "--elan", str(tmp_path)])
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    picks = pympi.Eaf(str(tmp_path / "talk.eaf")).get_annotation_data_for_tier("to transcribe")
    ranked = sorted(picks, key=lambda pick: pick[2])
    assert [start / 1000 for start, *_ in ranked] == [float(row["start"]) for row in rows] != []
    assert {start / 1000 for start, *_ in picks} <= {start for start, *_ in segments[1:]}
    shutil.copy(tmp_path / "talk.eaf", folder)
    assert (kinds(folder), read_speech(folder).concerns) == ("teeee", {})


def test_a_concordance_shows_whose_words_each_hit_has(model, spoken, tmp_path, capsys):
    segments = record(folder := tmp_path / "mine", [spoken[0], spoken[0], spoken[2]])
    write_elan(folder / "talk.eaf", {"Ana": emptied(segments)})
    index = model.index(folder, tmp_path / "index")
    words = spoken[0].text.split()
    at = max(range(1, len(words)), key=lambda n: len(words[n]))
    page = ["--report", str(tmp_path / "hits.html")]
    main(["search", str(tmp_path / "index"), "--text", words[at], "--top", "2", *page])
    written, heard = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert (written["source"], heard["source"], heard["id"]) == (
        "transcript",
        "machine",
        "talk-0002",
    )
    for row in (written, heard):
        assert (row["before"].split(), row["match"]) == (words[:at][-5:], words[at])
    assert float(written["start"]) == pytest.approx(float(heard["start"]), abs=0.1)
    assert f"<mark>{words[at]}</mark>" in (tmp_path / "hits.html").read_text("utf-8")
    assert index.search(text=words[at][1:-1].upper(), top=2)[0].match == words[at]

    write_elan(folder / "talk.eaf", {"Ana": [(*segments[0][:2], "secret name"), *segments[1:]]})
    assert index.add(folder) == 0
    assert index.search(text="secr")[0].source == "transcript"
    index.forget("talk-0001")
    assert not any(b"secret" in x.read_bytes() for x in (tmp_path / "index").glob("shard-*"))
