"""Every regime and command on an encoder's frames."""

import logging
import shutil

import pytest
from running import ROOT, command, run_experiment
from small_runs import RUNS, SPEECH, assert_same_model, run_small
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.readers import read_speech
from sslspeech.models.storage import ENCODER_FILES

pytestmark = pytest.mark.slow

MONOPHONES = ("recognize", *SPEECH, "model.stages=[mono]", "trainer.max_epochs=2")


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    save_tiny_encoder(folder := tmp_path_factory.mktemp("encoder"))
    return "features=encoder", f"features.model={folder}", "features.layer=1"


@pytest.fixture
def offline(monkeypatch, tmp_path):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    for name in ("HF_HOME", "HF_HUB_CACHE"):
        monkeypatch.setenv(name, str(tmp_path / "empty"))


@pytest.mark.parametrize("name", ["stages", "self-training", "multilingual"])
def test_a_recognizer_trains_and_serves_its_commands(name, encoder, corpus, tmp_path, capsys):
    run_small(name, corpus, run := tmp_path / "run", *encoder)
    assert len(list(run.glob(f"**/{ENCODER_FILES}"))) == 1
    spoken = read_speech(corpus).utterances
    main(["index", str(run), str(corpus), str(tmp_path / "index")])
    assert sslspeech.load(tmp_path / "index").search(spoken[3].audio)[0].id == spoken[3].id
    capsys.readouterr()
    main(["transcribe", str(run), str(corpus)])
    assert len(capsys.readouterr().out.splitlines()) == len(spoken)


def test_units_and_topics_say_which_stages_are_left_out(encoder, corpus, tmp_path, caplog):
    spoken, labels = read_speech(corpus).utterances, tmp_path / "labels.csv"
    labels.write_text("id,label\n" + "".join(f"{u.id},{u.speaker}\n" for u in spoken))
    settings = (*RUNS["units"][1:], *encoder, f"data.path={corpus}", f"data.labels={labels}")
    with caplog.at_level(logging.INFO):
        run_experiment(tmp_path / "run", "topics", *settings, "data.folds=2")
    assert "VTLN is left out" in caplog.text
    assert len(list(tmp_path.glob(f"run/**/{ENCODER_FILES}"))) == 1
    model = sslspeech.load(tmp_path / "run")
    assert [x.id for x in model.topics(corpus)] == [u.id for u in spoken]
    assert all(x.words for x in model.tokenizer.tokenize(corpus))


def test_phones_are_classified(encoder, corpus_folder, tmp_path):
    settings = ("data.folds=1", "model.components=1", "model.covariance=diag", "objective=mle")
    data = f"data.path={corpus_folder('timit-sample')}"
    metrics = run_experiment(tmp_path, "classify", data, *encoder, *settings)
    found = sslspeech.load(tmp_path).classify(corpus_folder("timit-sample"))
    assert metrics["accuracy"] > 25
    assert len(found) > 4000


@pytest.mark.parametrize("architecture", ["whisper", "wavlm"])
def test_a_model_needs_neither_the_network_nor_its_encoders_source(
    architecture, corpus, tmp_path, offline, monkeypatch
):
    save_tiny_encoder(source := tmp_path / "source", architecture)
    settings = ("features=encoder", f"features.model={source}", f"data.path={corpus}")
    run_experiment(run := tmp_path / "run", *MONOPHONES, *settings)
    expected = [f"{x.id} {x.text}".strip() for x in sslspeech.load(run).transcribe(corpus)]
    shutil.rmtree(source)
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    done = command("-m", "sslspeech", "transcribe", run, corpus)
    assert done.returncode == 0, done.stderr
    assert [line.strip() for line in done.stdout.splitlines()] == expected

    (weights,) = run.glob(f"model/{ENCODER_FILES}")
    weights.write_bytes(weights.read_bytes()[:-1])
    with pytest.raises(InputError, match="checksum"):
        sslspeech.load(run)


def test_a_failed_download_is_one_message(corpus, tmp_path, offline):
    settings = ("features=whisper", f"data.path={corpus}", f"output_dir={tmp_path / 'run'}")
    done = command("train.py", "+experiment=recognize", *settings, cwd=ROOT)
    assert done.returncode
    assert "cannot load the encoder openai/whisper" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


@pytest.mark.slowest
def test_a_sweep_keeps_one_encoder_and_two_ranks_equal_one(encoder, corpus, tmp_path):
    settings = (*MONOPHONES[1:], *encoder, f"data.path={corpus}", f"output_dir={tmp_path}")
    done = command(
        "train.py", "-m", "+experiment=recognize", *settings, "trainer.devices=2,1", cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    first, second = tmp_path.glob(f"*/model/{ENCODER_FILES}")
    assert first.samefile(second)
    assert_same_model(tmp_path / "0", tmp_path / "1", 1e-4)


def test_drafting_with_whisper_imports_neither_transformers_nor_lightning(corpus, tmp_path):
    save_tiny_encoder(tmp_path / "encoder")
    features = "features=encoder", f"features.model={tmp_path / 'encoder'}", "features.layer=1"
    run_experiment(tmp_path / "run", *MONOPHONES, *features, f"data.path={corpus}")
    program = (
        "import sys; from sslspeech.cli.main import main; main(sys.argv[1:]); "
        "assert not {'transformers', 'lightning', 'hydra'} & set(sys.modules)"
    )
    done = command("-c", program, "transcribe", tmp_path / "run", corpus)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) == len(read_speech(corpus).utterances)
