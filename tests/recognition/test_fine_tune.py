"""`+experiment=fine_tune` from end to end, on a tiny Whisper and synthetic speech."""

import csv
import json
import shutil
from dataclasses import replace
from unittest.mock import patch

import pytest
from running import run_experiment
from simulated_cuda import CUDA, simulated_cuda
from small_runs import assert_same_model, listing
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.features.encoders.whisper import Whisper
from sslspeech.models.tuned_encoder import TunedEncoder
from sslspeech.recognition import pseudo_labels

QUICK = (
    *("model.stages=[mono]", "study.start_epochs=4", "decoding.beam=9", "decoding.lattice_beam=4"),
    *("decoding.vocabulary=closed", "decoding.lm_weight=12", "decoding.word_bonus=0"),
    *("trainer.max_epochs=2", "+trainer.precision=32-true", "data.division=shuffled"),
    *("fine_tune.batch_seconds=6", "fine_tune.gaussian_weight=0", "fine_tune.speeds=[1,1.1]"),
    *("decoding.lm_min_sentences=1", "fine_tune.learn_words=false"),
)


@pytest.fixture(scope="module")
def settings(tmp_path_factory, corpus):
    save_tiny_encoder(encoder := tmp_path_factory.mktemp("encoder"))
    return (*QUICK, f"features.model={encoder}", "features.layer=1", f"data.path={corpus}")


@pytest.fixture(scope="module")
def run(tmp_path_factory, settings):
    folder = tmp_path_factory.mktemp("tuned")
    steps = "fine_tune.steps=300", "fine_tune.learning_rate=0.006", "data.development=0"
    plain = "fine_tune.time_mask=0", "fine_tune.channel_mask=0", "fine_tune.dropout=0"
    plain += "fine_tune.speeds=1", "fine_tune.batch_seconds=8"
    return folder, run_experiment(folder, "fine_tune", *settings, *steps, *plain)


@pytest.fixture(scope="module")
def unheard():
    """Speech that `run` was not trained on."""
    return [u for u in read_speech(synthetic_corpus("en")).utterances if u.id == "en-m1-08"]


@pytest.fixture(scope="module")
def brief(settings, run, unheard, tmp_path_factory):
    """A few more steps from that model, with some of the speech untranscribed."""
    steps = "fine_tune.steps=4", "fine_tune.learning_rate=3e-4"
    development = f"data.dev_path={listing(tmp_path_factory.mktemp('dev') / 'dev.csv', unheard)}"
    return (*settings, f"start={run[0]}", *steps, "data.labeled=0.6", development)


@pytest.fixture(scope="module")
def brief_run(tmp_path_factory, brief):
    metrics = run_experiment(folder := tmp_path_factory.mktemp("brief"), "fine_tune", *brief)
    assert metrics["saved_stage"] == "hybrid, α = 1"
    return folder


def tuned_weights(folder):
    encoder = sslspeech.load(folder).acoustic.part(TunedEncoder)
    return encoder.front_end.encoder.network.state_dict() | encoder.state_dict()


def test_the_encoder_alone_learns_to_recognize(run, corpus):
    folder, metrics = run
    history = metrics["fine_tuning"]["fine-tuned"]
    assert history["cross_entropy"][-1] < 0.7 * history["cross_entropy"][0]
    assert history["mmi"][0] < history["mmi"][-1] <= 0
    model = sslspeech.load(folder)
    assert model.acoustic.scorer.weights == {"gaussians": 0, "encoder": 1.5}
    assert model.evaluate(corpus).wer < 10
    model.acoustic.part(TunedEncoder).head.weight.data.zero_()
    assert model.evaluate(corpus).wer > 80


def test_the_saved_model_serves_every_command_without_its_source(run, corpus, tmp_path, capsys):
    folder = str(shutil.copytree(run[0] / "model", tmp_path / "model"))
    assert json.loads((tmp_path / "model" / "model.json").read_bytes())["format_version"] == 5
    spoken = read_speech(corpus).utterances[:4]
    few = str(listing(tmp_path / "few.csv", spoken))
    with patch("sslspeech.features.encoders.hugging_face._transformers", None):
        main(["transcribe", folder, few])
        assert [x.split()[1:] for x in capsys.readouterr().out.splitlines()] == [
            u.text.split() for u in spoken
        ]
        main(["align", folder, few, str(tmp_path / "grids")])
        main(["index", folder, few, str(tmp_path / "index")])
    assert sslspeech.load(tmp_path / "index").search(spoken[3].audio)[0].id == spoken[3].id


def test_its_layers_serve_as_features(run, corpus, tmp_path):
    tuned = sslspeech.load(run[0]).acoustic.part(TunedEncoder).front_end.encoder
    features = "features=encoder", f"features.model={run[0]}", f"data.path={corpus}"
    run_experiment(
        tmp_path / "run", "recognize", *features, "model.stages=[mono]", "trainer.max_epochs=2"
    )
    assert sslspeech.load(tmp_path / "run").pipeline.front_end.encoder.weights == tuned.weights
    main(["index", "whisper", str(corpus), str(tmp_path / "index"), "--encoder", str(run[0])])
    assert sslspeech.load(tmp_path / "index").embedding.front_end.encoder.weights == tuned.weights


def test_hidden_transcripts_change_no_parameter(brief, brief_run, corpus, tmp_path):
    stopped = patch("sslspeech.recognition.pseudo_labels.recognize", side_effect=KeyError)
    with stopped as teaching, pytest.raises(KeyError):
        run_experiment(tmp_path / "stopped", "fine_tune", *brief)
    hidden = {u.id for u in teaching.call_args[0][1].utterances}
    assert hidden
    spoken = [
        replace(u, text="we") if u.id in hidden else u for u in read_speech(corpus).utterances
    ]
    other = f"data.path={listing(tmp_path / 'other.csv', spoken)}"
    run_experiment(tmp_path / "run", "fine_tune", *brief, other)
    assert_same_model(tmp_path / "run", brief_run)


def test_a_tiny_alpha_gives_the_model_of_none(brief, brief_run, tmp_path):
    for alpha in (0, 1e-12):
        run_experiment(tmp_path / str(alpha), "fine_tune", *brief, f"objective.alpha={alpha}")
    none, tiny, usual = map(tuned_weights, (tmp_path / "0", tmp_path / "1e-12", brief_run))
    name = "head.weight"
    assert (tiny[name] - none[name]).abs().mean() < 0.05 * (usual[name] - none[name]).abs().mean()


def test_a_sweeps_row_has_the_errors_of_its_alpha_and_names_the_saved_stage(brief, tmp_path):
    with patch("sslspeech.recognition.pipeline.best_stage", lambda run: run.stages.results[0]):
        harmful = "fine_tune.learning_rate=0.5", "fine_tune.steps=2"
        metrics = run_experiment(tmp_path / "0", "fine_tune", *brief, *harmful)
    main(["summarize", str(tmp_path), "--out-dir", str(tmp_path)])
    (row,) = csv.DictReader((tmp_path / "summary.csv").read_text("utf-8").splitlines())
    start, *_, last = metrics["stages"]
    assert (row["saved"], last["stage"]) == ("start", "hybrid, α = 1")
    assert float(row["development_error"]) == last["development_error"]
    assert last["development_cer"] != start["development_cer"]
    assert float(row["accuracy"]) == 100 - last["development_error"]
    assert float(row["cer"]) == last["development_cer"]


def test_only_so_many_minutes_of_the_untranscribed_speech_are_heard(brief, tmp_path):
    def drafted(*settings):
        stopped = patch("sslspeech.recognition.pseudo_labels.recognize", side_effect=KeyError)
        with stopped as teaching, pytest.raises(KeyError):
            run_experiment(tmp_path, "fine_tune", *brief, *settings)
        return teaching.call_args[0][1]

    everything, part = drafted(), drafted("data.unlabeled_minutes=0.1")
    assert 3 < part.seconds <= 6 < everything.seconds
    assert {u.id for u in part.utterances} < {u.id for u in everything.utterances}
    with pytest.raises(sslspeech.InputError, match="shorter than one recording"):
        run_experiment(tmp_path, "fine_tune", *brief, "data.unlabeled_minutes=0.001")


def test_smbr_alone_lowers_the_risk(settings, run, tmp_path):
    alone = "objective=smbr", "fine_tune.cross_entropy=0", "fine_tune.learning_rate=1e-3"
    again = f"start={run[0]}", "fine_tune.steps=24", "data.development=0"
    metrics = run_experiment(tmp_path, "fine_tune", *settings, *again, *alone)
    history = metrics["fine_tuning"]["fine-tuned"]
    assert not history["mmi"]
    assert -1 < history["smbr"][0] < history["smbr"][1] < 0


def test_a_stopped_run_resumes_to_the_same_model(brief, brief_run, tmp_path):
    step, taken = sslspeech.ScorerTraining.training_step, []

    def stop_in_the_last_epoch(module, batch, index):
        if len(taken) == 3:
            taken.append("stopped")
            raise MemoryError
        taken.append(module.global_step)
        return step(module, batch, index)

    with patch.object(sslspeech.ScorerTraining, "training_step", stop_in_the_last_epoch):
        with pytest.raises(MemoryError):
            run_experiment(tmp_path, "fine_tune", *brief, "checkpoint_seconds=0")
        run_experiment(tmp_path, "fine_tune", *brief, "resume=true")
    assert taken == [0, 1, 2, "stopped", 2, 3]
    assert_same_model(tmp_path, brief_run)


def test_lightnings_callbacks_loggers_and_options_work(brief, tmp_path):
    stopping = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:development_error,patience:1,min_delta:200}"  # noqa: E501
    saving = f"{{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:{tmp_path}/best}}"
    options = (
        *(f"+trainer.callbacks=[{stopping},{saving}]", "trainer.enable_checkpointing=true"),
        f"++trainer.logger={{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:{tmp_path}}}",
        *("+trainer.gradient_clip_val=1", "+trainer.accumulate_grad_batches=2"),
        *("++trainer.precision=bf16-mixed", "trainer.max_epochs=4", "fine_tune.steps=8"),
    )
    metrics = run_experiment(tmp_path / "run", "fine_tune", *brief, *options, "fine_tune.rank=2")
    assert [len(x["development_error"]) for x in metrics["fine_tuning"].values()] == [2]
    assert list((tmp_path / "best").glob("*.ckpt"))
    with (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").open() as logged:
        columns = {
            name.removeprefix("hybrid_alpha_1/encoder/") for name in next(csv.reader(logged))
        }
    assert {"development/error", "train/cross_entropy", "train/mmi"} <= columns


@pytest.mark.slow
def test_training_and_use_stay_on_the_device(brief, run, corpus, tmp_path):
    few = listing(tmp_path / "few.csv", read_speech(corpus).utterances[:3])
    expected = [x.text for x in sslspeech.load(run[0]).transcribe(few)]
    with simulated_cuda() as device:
        model = sslspeech.load(run[0]).to(CUDA, "builtin")
        assert [x.text for x in model.transcribe(few)] == expected
        step, waits = sslspeech.ScorerTraining.training_step, []

        def counting(module, batches, index):
            before = device.reads.total() + device.uploads.total()
            loss = step(module, batches, index)
            waits.append(device.reads.total() + device.uploads.total() - before)
            return loss

        with patch.object(sslspeech.ScorerTraining, "training_step", counting):
            run_experiment(tmp_path / "run", "fine_tune", *brief, "engine=builtin")
    assert waits[1:] == [0, 0, 0]  # Lightning moves its metrics there in the first step.


@pytest.mark.parametrize(
    ("setting", "problem"),
    [
        ("objective=generative", "objective=mle, mmi, smbr or hybrid"),
        ("objective.alpha=[0.1,1]", "sweep several with -m"),
        ("fine_tune.dropout=1", "fine_tune.dropout must be less than or equal to 0.9"),
        ("features=mfcc", "needs features=whisper"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(tmp_path, setting, problem):
    with pytest.raises(sslspeech.InputError, match=problem):
        run_experiment(tmp_path, "fine_tune", "data.path=nowhere", setting)


@pytest.mark.parametrize("word", ["toast", "ŋaŋa"])
def test_a_grown_corpus_brings_its_words_and_letters(
    settings, run, corpus, unheard, tmp_path, word
):
    spoken = read_speech(corpus).utterances
    grown = [replace(u, text=f"{word} {u.text.partition(' ')[2]}") for u in spoken[::2]]
    table = listing(tmp_path / "grown.csv", [*grown, *spoken[1::2]])
    held_out = listing(tmp_path / "dev.csv", [replace(u, text=f"{word} {u.text}") for u in unheard])
    again = (
        f"start={run[0]}",
        f"data.path={table}",
        "fine_tune.steps=2",
        f"data.dev_path={held_out}",
    )
    metrics = run_experiment(tmp_path / "run", "fine_tune", *settings, *again)
    stages = [stage["stage"] for stage in metrics["stages"]]
    assert stages == [
        "start",
        "start, with the new words" if word == "toast" else "mono",
        "fine-tuned",
    ]
    former, model = sslspeech.load(run[0]), sslspeech.load(tmp_path / "run")
    assert model.known_words == former.known_words | {word}
    assert ("ŋ" in model.lang.phones) == (word == "ŋaŋa")
    assert metrics["since_start"]["start"]["wer"] > 0  # It cannot write the new word.


@pytest.fixture(scope="module")
def spelling(settings):
    """A head on frozen layers, with an open vocabulary."""
    frozen = "fine_tune.tuned_layers=0", "fine_tune.layer=[1,2]", "fine_tune.steps=2"
    frozen += ("fine_tune.gaussian_weight=1",)
    words = "decoding.vocabulary=open", "fine_tune.learn_words=true", "fine_tune.speeds=auto"
    return (*settings, *frozen, *words, "features.layer=2", "data.labeled=0.5", "decoding.beam=7")


def test_a_head_on_frozen_layers_encodes_once_and_lists_the_drafts_new_words(
    spelling, tmp_path, monkeypatch
):
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    embed, embedded = Whisper.embedded, []

    def counting(network, signals):
        embedded.extend(signals)
        return embed(network, signals)

    with patch.object(Whisper, "embedded", counting):
        metrics = run_experiment(tmp_path, "fine_tune", *spelling, "data.development=0")
    assert len(embedded) == 24
    assert [x["stage"] for x in metrics["stages"]][-2:] == [
        "with discovered words",
        "hybrid, α = 1",
    ]
    model = sslspeech.load(tmp_path)
    assert len(list((tmp_path / "model").glob("encoder-*"))) == 1
    found = (tmp_path / "discovered_words.txt").read_text("utf-8").split()
    assert found
    assert not set(found) & model.known_words
    spellings = model.open_vocabulary.spellings
    assert all(spellings.holds(list(word)) for word in found if len(word) > 1)
    assert "<audio" in (tmp_path / "discovered_words.html").read_text("utf-8")


@pytest.mark.parametrize("development", [0.1, 0])
def test_what_unfamiliar_speech_teaches_is_not_saved_without_a_clear_gain(
    spelling, tmp_path, development
):
    recognize = pseudo_labels.recognize

    def unsure_of_untranscribed(decoder, features, overlap):
        hypotheses = recognize(decoder, features, overlap)
        confidence = 0.9 if features.utterances[0].text else 0.5
        return [replace(x, word_confidences=[confidence] * (1 + len(x.words))) for x in hypotheses]

    brief = "fine_tune.steps=2", "decoding.vocabulary=closed", f"data.development={development}"
    with patch.object(pseudo_labels, "recognize", unsure_of_untranscribed):
        metrics = run_experiment(tmp_path, "fine_tune", *spelling, *brief)
    assert (metrics["saved_stage"], metrics["stages"][-1]["stage"]) == (
        "fine-tuned",
        "hybrid, α = 1",
    )
    assert "unlike the transcribed" in (tmp_path / "report.html").read_text("utf-8")


def test_a_teacher_makes_the_drafts(settings, run, corpus, tmp_path):
    recognize, drafts = pseudo_labels.recognize, {}

    def noting(*arguments):
        drafts.update({x.id: " ".join(x.words) for x in recognize(*arguments)})
        return recognize(*arguments)

    untrained = "fine_tune.steps=2", "data.labeled=0.5", "data.development=0"
    with patch.object(pseudo_labels, "recognize", noting):
        run_experiment(tmp_path, "fine_tune", *settings, *untrained, f"teacher={run[0]}")
    teachers = {x.id: x.text for x in sslspeech.load(run[0]).transcribe(corpus)}
    assert {} != drafts == {name: teachers[name] for name in drafts}
