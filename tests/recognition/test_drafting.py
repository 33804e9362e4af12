"""The loop of drafting and correcting: long recordings, filling, the mark, picks and search."""

import contextlib
import csv
import io
import os
import random
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import parselmouth
import pympi
import pytest
import soundfile
from builders import write_textgrid
from elan_files import merge, rewrite_elan, shift, split, write_elan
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
    by_heart = ("decoding.vocabulary=closed", "decoding.lm_min_sentences=1")  # So no draft errs.
    run_experiment(folder / "run", "recognize", corpus, *quick, *by_heart)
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
    marks = r'<TIER [^>]*"drafts">.*?</TIER>|<LINGUISTIC_TYPE [^>]*"sslspeech"[^>]*>'
    slots = "|".join(
        f'<TIME_SLOT TIME_SLOT_ID="ts{n}"[^>]*>' for n in range(source.count("<TIME_SLOT ") + 2, 40)
    )
    last_id = r'(?<="lastUsedAnnotationId">)\d+'
    result = re.sub(rf"\s*({marks}|{slots})", "", result, flags=re.DOTALL)
    assert re.sub(last_id, "", result) == re.sub(last_id, "", source)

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


def values(path):
    return re.findall(r"<ANNOTATION_VALUE>((?!draft )[^<]+)", path.read_text("utf-8"))


def test_each_file_is_filled_where_it_lies_and_keeps_its_mode_and_links(model, spoken, tmp_path):
    corpus = tmp_path / "corpus"
    corpus.mkdir()
    paths = []
    for number, name in enumerate(("ana", "ben", "eva")):
        segments = record(corpus / name, spoken[number : number + 2])
        (corpus / name / "talk.wav").rename(corpus / name / f"{name}.wav")
        typed = [(*segments[0][:2], f"typed by {name}"), (*segments[1][:2], "")]
        paths.append(write_elan(corpus / name / "same.eaf", {"tx": typed}, [(f"{name}.wav", 0)]))
    paths[0].chmod(0o600)
    paths[1].symlink_to(paths[1].rename(tmp_path / "archived.eaf"))
    os.link(paths[2], tmp_path / "linked.eaf")
    before = set(tmp_path.rglob("*"))

    model.transcribe(corpus, tmp_path / "copies", fill=True)
    copy = tmp_path / "copies" / "ana" / "same.eaf"
    copy.write_text(copy.read_text("utf-8").replace(spoken[1].text, "corrected"), "utf-8")
    model.transcribe(corpus, tmp_path / "copies", fill=True, overwrite=True)
    assert values(copy) == ["typed by ana", "corrected"]
    shutil.rmtree(tmp_path / "copies")

    model.transcribe(corpus, corpus, fill=True, overwrite=True)
    assert set(tmp_path.rglob("*")) == before
    assert (paths[0].stat().st_mode & 0o777, paths[1].is_symlink()) == (0o600, True)
    assert values(paths[0]) == ["typed by ana", spoken[1].text]
    assert values(tmp_path / "archived.eaf") == ["typed by ben", spoken[2].text]
    assert values(tmp_path / "linked.eaf") == ["typed by eva", spoken[3].text]


@pytest.mark.parametrize("form", ["srt", "vtt"])
def test_subtitles_are_drafts_until_changed_wherever_they_are_moved(model, spoken, tmp_path, form):
    segments = record(folder := tmp_path / "mine", spoken[:3])
    model.transcribe(folder, folder, format=form)
    drafted = folder / f"talk.{form}"
    count = len(kinds(folder))
    assert kinds(folder) == "d" * count
    first_line = drafted.read_text().split("-->")[1].split("\n")[1]
    drafted.write_text(
        drafted.read_text().replace(first_line, "corrected", 1).replace("00:00:", "00:01:")
    )
    assert kinds(folder) == "t" + "d" * (count - 1)
    (folder / ".sslspeech-outputs.jsonl").unlink()
    assert kinds(folder) == "t" + "d" * (count - 1)

    (folder / "talk.txt").write_text(" ".join(text for *_, text in segments))
    model.align(folder, folder, format=form, overwrite=True)
    (folder / "talk.txt").unlink()
    assert set(kinds(folder)) == {"t"}


def test_only_checked_speech_and_only_the_machines_text_are_scored(model, spoken, tmp_path):
    segments = record(folder := tmp_path / "mine", spoken[:4])
    write_elan(folder / "talk.eaf", {"Ana": emptied(segments)})
    model.transcribe(folder, tmp_path / "drafts", fill=True)
    shutil.copy(tmp_path / "drafts" / "talk.eaf", folder)
    rewrite_elan(folder / "talk.eaf", lambda tiers: tiers["Ana"][1].__setitem__(2, "not so"))
    scores = sslspeech.score(folder, tmp_path / "drafts")
    assert [(x.reference, x.hypothesis) for x in scores.utterances] == [
        (["not", "so"], segments[1][2].split())
    ]

    (folder / "talk.eaf").unlink()
    (folder / "talk.txt").write_text(" ".join(["wrong", *(text for *_, text in segments)]))
    with pytest.raises(InputError, match="both reference and hypothesis"):
        sslspeech.score(folder, folder)
    (drafted,) = model.transcribe(folder, folder)
    (scored,) = sslspeech.score(folder, folder).utterances
    assert (scored.reference[0], scored.hypothesis) == ("wrong", drafted.text.split())


@pytest.mark.parametrize("seed", range(3))
def test_no_round_of_work_loses_typed_text_or_trains_on_a_draft(model, spoken, tmp_path, seed):
    """Typed text is told from drafts by words that the model cannot write."""
    draw = random.Random(seed)
    corpus = tmp_path / "corpus"
    corpus.mkdir()
    for number, name in enumerate(("ana", "ben")):
        record(corpus / name, spoken[number : 8 + number : 2])
    typed = []

    def edit(tiers):
        tier = tiers[draw.choice([name for name in tiers if name != "drafts"])]
        at = draw.randrange(len(tier))
        command = draw.choice(["type", "type", "split", "merge", "shift", "recase"])
        is_untyped = [not segment[2].lower().startswith("zz") for segment in tier[at : at + 2]]
        if command == "type" and is_untyped[0]:
            typed.append(" ".join(f"zz{draw.choice('aeiou')}" for _ in range(3)))
            tier[at][2] = typed[-1]
        elif command == "split" and is_untyped[0] and tier[at][1] - tier[at][0] > 1000:
            split(tier, at, draw.choice([None, 1]))
        elif command == "merge" and is_untyped == [True, True]:
            merge(tier, at)
        elif command == "shift":
            for own in tiers.values():
                shift(own, 10)
        elif command == "recase":
            tier[at][2] = tier[at][2].upper()

    steps = ["segment", *draw.choices(["segment", "fill", "edit", "edit", "move", "train"], k=14)]
    for number, step in enumerate([*steps, "fill", "edit", "train"]):
        if step == "segment":
            with contextlib.suppress(InputError):  # If all its files are a person's by now.
                sslspeech.segment(corpus, corpus, speakers=1)
        elif step == "fill":
            model.transcribe(corpus, corpus, fill=True, overwrite=True)
        elif step == "edit":
            for _ in range(3):
                rewrite_elan(draw.choice(sorted(corpus.glob("*/talk.eaf"))), edit)
        elif step == "move":
            corpus = corpus.rename(tmp_path / f"corpus {number}")
            for record_file in corpus.rglob(".sslspeech-outputs.jsonl"):
                record_file.unlink()
        utterances = read_speech(corpus).utterances
        assert sorted(u.text.lower() for u in utterances if u.text) == sorted(typed), step
        if step == "train" and typed:
            quick = {"model.stages": ["mono"], "trainer.max_epochs": 1, "data.development": 0}
            quick |= {"data.path": corpus, "output_dir": tmp_path / f"run {number}"}
            trained = sslspeech.train("recognize", quick | {"decoding.vocabulary": "closed"}).model
            assert trained.known_words == set(" ".join(typed).split())
    assert typed
    assert any(u.draft for u in utterances)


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
