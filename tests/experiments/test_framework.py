"""`sslspeech.train`, a recognizer's building blocks, a user's own classes, and the run's log."""

import csv
import sys
from dataclasses import replace

import hydra
import pytest
import torch
from own_classes import Boosted, Cepstrum, Convolution, FrameTraining
from simulated_cuda import CUDA, simulated_cuda

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.readers import read_speech
from sslspeech.recognition.sequence_statistics import SequenceData

QUICK = {
    "model.stages": ["mono"],
    "trainer.max_epochs": 6,
    "trainer.accelerator": "cpu",
    "decoding.vocabulary": "closed",
    "decoding.lm_weight": 12,
    "decoding.word_bonus": 0,
    "decoding.lm_min_sentences": 1,
    "data.division": "shuffled",
}


@pytest.fixture(scope="module")
def train(corpus, tmp_path_factory):
    def run(settings=(), experiment="recognize"):
        places = {"data.path": corpus, "output_dir": tmp_path_factory.mktemp("run")}
        return sslspeech.train(experiment, {**QUICK, **places, **dict(settings)})

    return run


@pytest.fixture(scope="module")
def run(train):
    stages = {"model.stages": ["mono", "sat"], "model.size": 0.3, "data.test": 0.1}
    return train({**stages, "trainer.logger": "csv", "data.development": 0})


@pytest.fixture(scope="module")
def batches(run, corpus):
    return run.model.batches(corpus, seconds=8)


def logged(run):
    with (run.folder / "logs" / "metrics.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    return {name: [float(row[name]) for row in rows if row[name]] for name in rows[0]}


def test_a_batch_holds_what_the_recognizer_itself_uses(run, batches, corpus):
    model, texts = run.model, {u.id: u.text for u in read_speech(corpus).utterances}
    assert sorted(name for batch in batches for name in batch.ids) == sorted(texts)
    batch = batches[0]
    emissions = model.hmm.emissions(batch.features)
    inside = batch.alignments >= 0
    torch.testing.assert_close(model.emissions(batch)[inside], emissions[inside], atol=0.01, rtol=0)
    graphs = [model.graph(texts[name]) for name in batch.ids]
    _, states = sslspeech.viterbi(emissions, batch.lengths, graphs, model.hmm.log_transitions())
    assert (states == batch.alignments).float().mean() > 0.99
    losses = sslspeech.mmi_loss(emissions, batch.lengths, batch.numerators, batch.denominator)
    assert (losses > -1e-3).all()
    posteriors, phones = model.posteriors(batch)[inside], model.hmm.state_phones
    torch.testing.assert_close(posteriors.sum(1), torch.ones(len(posteriors)), atol=1e-3, rtol=0)
    assert (phones[posteriors.argmax(1)] == phones[batch.alignments[inside]]).float().mean() > 0.8


def test_untranscribed_speech_is_recognized_and_marked(run, corpus):
    spoken = read_speech(corpus).utterances[:4]
    mixed = [{"audio": u.audio, "id": u.id, "text": u is spoken[0] and u.text} for u in spoken]
    (batch,) = run.model.batches(mixed, seconds=100)
    assert [name for name, x in zip(batch.ids, batch.transcribed, strict=True) if x] == [
        spoken[0].id
    ]


@pytest.mark.slow
def test_a_users_network_decodes_saves_and_loads(run, batches, corpus, tmp_path, capsys):
    from lightning import Trainer

    torch.manual_seed(0)
    network = Convolution(batches.width, batches.states, channels=48)

    def on_all(model):
        """The errors on the whole corpus, which is what the network is trained on."""
        return replace(model, known_speech=None).evaluate(corpus)

    untrained = on_all(run.model.with_scorer(network)).wer
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    regime = sslspeech.ScorerTraining(network, batches, learning_rate=0.02)
    Trainer(max_epochs=6, accelerator="cpu", **quiet).fit(regime)
    model = run.model.with_scorer(network, arguments={"channels": 48})
    assert on_all(model).wer < 20 < 70 < untrained
    model.save(tmp_path / "model")

    expected = model.emissions(batches[0])
    for source in (Convolution, Convolution(batches.width, batches.states, 48)):
        loaded = sslspeech.load(tmp_path / "model", scorer=source)
        torch.testing.assert_close(loaded.emissions(batches[0]), expected)
    with pytest.raises(InputError, match="needs your class Convolution"):
        sslspeech.load(tmp_path / "model")
    with pytest.raises(InputError, match="do not fit"):
        sslspeech.load(tmp_path / "model", scorer=Convolution(batches.width, batches.states, 8))
    with pytest.raises(InputError, match="must score each frame and state"):
        run.model.with_scorer(Convolution(batches.width, 3))
    assert "own_classes" not in (tmp_path / "model" / "model.json").read_text("utf-8")

    capsys.readouterr()
    main(
        ["transcribe", str(tmp_path / "model"), str(corpus), "--scorer", "own_classes.Convolution"]
    )
    lines = capsys.readouterr().out.splitlines()
    assert lines == [f"{x.id} {x.text}" for x in model.transcribe(corpus)]
    with simulated_cuda():
        on_device = loaded.to(CUDA, "builtin").emissions(batches[0]).cpu()
    torch.testing.assert_close(on_device, expected, atol=1e-3, rtol=0)


def test_tuning_mends_a_bad_weight(run, corpus):
    from dataclasses import replace

    bad = replace(run.model, decoding=replace(run.model.decoding, word_bonus=-4.0, lm_weight=26.0))
    tuned = bad.tuned(corpus)
    assert tuned.decoding.word_bonus > -2
    assert tuned.evaluate(corpus).wer <= bad.evaluate(corpus).wer


def test_a_config_names_a_front_end_a_scorer_and_its_regime(train, corpus):
    run = train(
        {
            "features.module": {"_target_": Cepstrum, "size": 24},
            "model.scorer.module": {"_target_": "own_classes.Convolution", "channels": 32},
            "regime": {"_target_": FrameTraining, "learning_rate": 0.02},
            "trainer.logger": "csv",
        }
    )
    assert [stage["stage"] for stage in run.metrics["stages"]] == ["mono", "network"]
    metrics = logged(run)
    assert metrics["network/train/loss"][-1] < 0.7 * metrics["network/train/loss"][0]
    assert len(metrics["network/development/frame_error"]) == 6
    assert metrics["development_error"] == [run.metrics["development_error"]]
    for stage in run.metrics["stages"]:
        name = f"{stage['stage']}/development/final_error"
        assert metrics[name] == [stage["development_error"]]
    assert run.model.evaluate(corpus).wer < 40
    with pytest.raises(InputError, match="front_end=Cepstrum"):
        sslspeech.load(run.folder, scorer=Convolution)


@pytest.mark.slow
def test_the_built_in_network_logs_its_development_errors(train):
    run = train({"model.network": True, "model.scorer.hidden": [32], "trainer.logger": "csv"})
    errors = logged(run)["network/development/cross_entropy"]
    assert errors[-1] < errors[0]


def test_a_sweeps_row_has_the_errors_of_its_objective_though_that_is_not_saved(
    train, tmp_path, monkeypatch
):
    monkeypatch.setattr("sslspeech.recognition.pipeline.best_stage", lambda x: x.stages.results[0])
    run = train({"objective": "mmi", "update": "gradient", "update.learning_rate": 5.0})
    main(["summarize", str(run.folder), "--out-dir", str(tmp_path)])
    (row,) = csv.DictReader((tmp_path / "summary.csv").read_text("utf-8").splitlines())
    saved, trained = run.metrics["stages"]
    assert (row["saved"], trained["stage"]) == ("mono", "mmi")
    assert float(row["cer"]) == trained["development_cer"] != saved["development_cer"]
    assert run.metrics["development_error"] == trained["development_error"]
    assert run.metrics["cer"] == saved["development_cer"]


def test_a_boost_reaches_the_lattices(train, monkeypatch):
    """The right path is in each lattice, so its frames bound what a margin can take off."""
    original, measured = SequenceData.measure, []

    def measure(data, hmm):
        measured.append((original(data, hmm), data))
        return measured[-1][0]

    monkeypatch.setattr(SequenceData, "measure", measure)
    for boost in (0, 0.05):
        objective = {"objective": "mmi", "objective._target_": Boosted, "objective.boost": boost}
        train({**objective, "trainer.max_epochs": 2, "data.development": 0})
    (plain, data), (boosted, _) = measured
    frames = data.features.seconds * 100
    assert boosted.numerator.log_likelihood == plain.numerator.log_likelihood
    gain = float(boosted.f_mmi - plain.f_mmi) / data.lm_weight
    assert 0.5 * 0.05 * frames < gain < 0.05 * frames


def test_the_log_lies_in_the_run_folder_and_no_test_error_is_returned(run):
    assert run.metrics["scored_on"] == "test"
    assert run.metrics["development_error"] is None
    assert {"mono/train/log_likelihood", "sat/test/final_error"} <= logged(run).keys()
    assert "model.size: 0.3" in (run.folder / "logs" / "hparams.yaml").read_text("utf-8")


def test_each_fit_has_fresh_callbacks(train):
    stopping = {
        "_target_": "lightning.pytorch.callbacks.EarlyStopping",
        "monitor": "log_likelihood",
    }
    callbacks = [{**stopping, "mode": "max", "patience": 2, "min_delta": 1000}]
    run = train({"model.stages": ["mono", "tri"], "trainer.callbacks": callbacks})
    assert [len(stage["log_likelihoods"]) for stage in run.metrics["stages"]] == [3, 3]


def test_runs_inside_a_hydra_application_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [])
    (tmp_path / "theirs.yaml").write_text("answer: 42")
    settings = {"data.folds": 1, "data.rows": 300, "data.labeled": 60, "data.unlabeled": 100}
    settings |= {"objective": "mle", "trainer.max_epochs": 1}
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        first, second = (sslspeech.train("waveform_hybrid", settings) for _ in range(2))
        assert hydra.compose("theirs").answer == 42
    assert first.folder != second.folder
    assert first.metrics["development_error"] == second.metrics["development_error"] > 0


@pytest.mark.parametrize(
    ("experiment", "settings", "message"),
    [
        ("recognise", {}, "Could not find"),
        ("recognize", {"features": "plb"}, "Could not find"),
        ("recognize", {"data.pth": "x"}, "no setting data.pth"),
        ("recognize", {"sed": 1}, "no setting sed"),
        ("recognize", {"decoding.beam": "wide"}, "decoding.beam must be a valid number"),
        ("recognize", {"regime.scale": 1}, "model.scorer.module"),
        ("recognize", {"model.scorer.module": {"_target_": Convolution, "chanels": 1}}, "chanels"),
        ("recognize", {"trainer.callbacks": [object()]}, "_target_"),
        ("recognize", {"data.path": torch.zeros(9)}, "is not a corpus"),
        ("recognize", {"metric": "accuracy"}, "metric must be 'development_error'"),
        ("topics", {"topics.keywords": 0}, "topics.keywords"),
    ],
)
def test_settings_are_checked_before_any_work(tmp_path, experiment, settings, message):
    with pytest.raises(InputError, match=message):
        sslspeech.train(experiment, {**settings, "output_dir": tmp_path / "run"})
    assert not (tmp_path / "run").exists()
