"""Discovering units and topics in the synthetic corpus, from its audio alone."""

import base64
import csv
import io
import re
import shutil
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from running import run_experiment
from small_runs import listing

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.recognition import pipeline
from sslspeech.topics.cross_validation import TopicLabels

QUICK = (
    "trainer.max_epochs=3",
    "units.count=24",
    "features.vtln=false",
    "model.dimension=24",
    "model.splice=2",
)


@pytest.fixture(scope="module")
def spoken():
    return [
        u
        for u in read_speech(synthetic_corpus("en")).utterances
        if u.speaker in ("m1", "m2", "f1", "f2")
    ]


@pytest.fixture(scope="module")
def audio(tmp_path_factory, spoken):
    """A bare folder: no transcripts, and no speakers."""
    folder = tmp_path_factory.mktemp("audio")
    for utterance in spoken:
        shutil.copy(utterance.audio, folder)
    return folder


@pytest.fixture(scope="module")
def units(tmp_path_factory, audio):
    folder = tmp_path_factory.mktemp("units")
    return folder, run_experiment(
        folder, "units", *QUICK, f"data.path={audio}", "units.iterations=3"
    )


def test_every_model_of_the_ladder_is_saved_and_each_unit_can_be_heard(units):
    model = sslspeech.load(units[0])
    assert {name: x.tree.width for name, x in model.acoustic.hmms.items()} == {
        "hmm": 3,
        "unadapted": 1,
        "rescorer": 5,
    }
    assert {0, 1, 3, 4} <= set(model.acoustic.rescorer.tree.nodes[:, 0])  # It asks about each.
    assert [x["step"] for x in units[1]["steps"]][::2] == [
        "segmental model",
        "iteration 2",
        "saved model",
    ]
    clips = re.findall(
        r'src="data:audio/wav;base64,([^"]+)"', (units[0] / "report.html").read_text("utf-8")
    )
    assert len(clips) >= units[1]["steps"][-1]["units"] - 1 > 15
    assert all(abs(soundfile.read(io.BytesIO(base64.b64decode(x)))[0]).max() > 0.5 for x in clips)


def test_tokenize_covers_the_audio(units, spoken, tmp_path, capsys):
    main(["tokenize", str(units[0]), str(spoken[0].audio)])
    names, channels, starts, durations, tokens = zip(
        *map(str.split, capsys.readouterr().out.splitlines()), strict=True
    )
    assert set(zip(names, channels, strict=True)) == {(spoken[0].id, "1")}
    ends = np.array(starts, float) + np.array(durations, float)
    assert [*np.array(starts, float), soundfile.info(spoken[0].audio).duration] == pytest.approx(
        [0, *ends], abs=0.011
    )

    main(["tokenize", str(units[0]), str(spoken[0].audio), "--textgrids", str(tmp_path)])
    tier = textgrid.openTextgrid(tmp_path / f"{spoken[0].id}.TextGrid", False).getTier("units")
    assert [x.label for x in tier.entries] == [token for token in tokens if token != "<sil>"]
    (words,) = sslspeech.load(units[0]).tokenize(spoken[0].audio, "words")
    assert "+" in words.text
    assert len(words.words) < 0.8 * len(tokens)


def test_topics_and_their_keywords(units, audio, spoken, tmp_path, capsys):
    rows = "".join(f"{u.audio.name},<b>{u.label}\n" for u in spoken[:72])
    (tmp_path / "labels.csv").write_text(f"id,label\n{rows}")
    settings = (
        f"data.path={audio}",
        f"tokenizer={units[0]}",
        f"data.labels={tmp_path / 'labels.csv'}",
    )
    metrics = run_experiment(tmp_path / "run", "topics", *settings, "data.folds=3")
    assert metrics["eer"] < 25
    assert "<b>" not in (tmp_path / "run" / "report.html").read_text("utf-8")
    truth = {u.id: f"<b>{u.label}" for u in spoken}
    with (tmp_path / "run" / "keywords.csv").open() as stream:
        assert np.mean([truth[x["id"]] == x["topic"] for x in csv.DictReader(stream)]) > 0.8

    capsys.readouterr()
    main(["topics", str(tmp_path / "run"), str(audio)])
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["id", "label", "<b>food", "<b>travel", "<b>weather"]
    assert all(row[1] == header[2 + np.array(row[2:], float).argmax()] for row in rows)
    unseen = {u.id for u in spoken[72:]}
    assert np.mean([truth[row[0]] == row[1] for row in rows if row[0] in unseen]) > 0.55


@pytest.mark.slow
def test_supervised_tokenizers_learn_from_no_document_that_is_classified(units, spoken, tmp_path):
    corpus = listing(tmp_path / "corpus.csv", spoken)
    (tmp_path / "labels.csv").write_text(
        "id,label\n" + "".join(f"{u.id},{u.label}\n" for u in spoken)
    )
    settings = f"data.path={corpus}", f"data.labels={tmp_path / 'labels.csv'}", "data.folds=2"
    study = "study=topic_benchmarks", "study.minutes=[1]", "study.recognizer.model.stages=[mono]"
    quick = f"tokenizer={units[0]}", "trainer.max_epochs=3"
    with (
        patch.object(pipeline, "train_supervised", wraps=pipeline.train_supervised) as training,
        patch.object(TopicLabels, "svms", autospec=True, side_effect=TopicLabels.svms) as svms,
    ):
        metrics = run_experiment(tmp_path / "run", "topics", *settings, *study, *quick)
    heard = {u.speaker for u in training.call_args[0][0].fold.labeled.utterances}
    classified = {u.speaker for u in spoken if u.id in svms.call_args[0][0].labels}
    assert len(heard) == len(classified) == 2
    assert not heard & classified
    eers = {system["name"]: system["eer"] for system in metrics["systems"]}
    assert eers["true phones"] <= eers["supervised on 1 min, basic"] < 40
    curves = metrics["eer_by_training_minutes"].values()
    least, most = (np.mean([list(x.values())[at] for x in curves]) for at in (0, -1))
    assert least > most == pytest.approx(metrics["eer"])


@pytest.mark.slow
def test_the_ladder_trains_its_mismatched_recognizer(units, spoken, tmp_path):
    (tmp_path / "labels.csv").write_text(
        "id,label\n" + "".join(f"{u.id},{u.label}\n" for u in spoken[:24])
    )
    corpus = listing(tmp_path / "corpus.csv", spoken[:24])
    settings = f"data.path={corpus}", f"data.labels={tmp_path / 'labels.csv'}", "data.folds=2"
    study = "study.ladder=true", "study.supervised={model:{stages:[mono]},data:{development:0}}"
    quick = f"tokenizer={units[0]}", "trainer.max_epochs=2", "features.vtln=false"
    metrics = run_experiment(tmp_path / "run", "topics", *settings, *study, *quick)
    assert metrics["systems"][-1]["name"] == "mismatched supervised recognizer"


def test_another_recognizer_can_be_the_start_for_a_long_recording(units, spoken, tmp_path):
    samples = np.concatenate([soundfile.read(u.audio)[0] for u in spoken[:24]])
    soundfile.write(tmp_path / "long.wav", samples, 16000)
    settings = (
        f"data.path={tmp_path / 'long.wav'}",
        f"start={units[0]}",
        "units.iterations=1",
    )
    metrics = run_experiment(tmp_path / "run", "units", *QUICK, *settings, "model.context=1")
    assert metrics["steps"][0]["step"] == "the starting recognizer"
    (found,) = sslspeech.load(tmp_path / "run").tokenize(tmp_path / "long.wav")
    assert found.words[-1].end == pytest.approx(len(samples) / 16000, abs=0.02)
    assert len(set(found.text.split())) > 10


def test_what_cannot_be_done_is_said(audio, spoken, tmp_path):
    with pytest.raises(InputError, match="too few for 63 units"):
        run_experiment(tmp_path, "units", f"data.path={spoken[0].audio}", "features.vtln=false")
    with pytest.raises(InputError, match="has no labels"):
        run_experiment(tmp_path, "topics", f"data.path={audio}")


@pytest.mark.slow
def test_units_of_real_speech_follow_its_phones(corpus_folder, tmp_path):
    settings = f"data.path={corpus_folder('timit-sample')}", "units.iterations=1", "model.context=1"
    steps = run_experiment(tmp_path, "timit_units", *QUICK, *settings, "units.count=64")["steps"]
    assert min(step["nmi"] for step in steps) > 35  # k-means on frames gets 30.
