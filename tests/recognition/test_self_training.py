"""Objectives on HMMs, and learning from untranscribed speech."""

import csv
import io
import re
import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import torch
from running import ROOT, command, run_experiment
from small_runs import assert_same_model, error_rate, in_another_voice, listing

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.corpora.synthetic import TOPICS, WORDS, synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.storage import read_model
from sslspeech.recognition.regimes.sequence import SequenceGradientAscent, SequenceReestimation
from sslspeech.recognition.sequence_statistics import DENOMINATOR, UNLABELED, SequenceData
from sslspeech.recognition.stages import rounds
from sslspeech.training import trainers
from sslspeech.training.trainers import run_trainer

pytestmark = pytest.mark.slow

START_EPOCHS = 4
QUICK = (
    *("trainer.max_epochs=4", "model.stages=[mono,tri]", "study.sizes=[]", "study.methods=[]"),
    *(
        "selection.rounds=1",
        "decoding.lm_weight=14",
        "decoding.word_bonus=0",
        "objective=mle",
        f"study.start_epochs={START_EPOCHS}",
    ),
    "decoding.lm_min_sentences=1",  # The built-in speech has a fixed set of prompts.
    *("model.network=false", "model.perturb=false"),
)
TRAINER = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False}


@pytest.fixture(scope="module")
def spoken():
    return [u for u in read_speech(synthetic_corpus("en")).utterances if int(u.id[-2:]) < 10]


@pytest.fixture(scope="module")
def run(tmp_path_factory, spoken):
    folder = tmp_path_factory.mktemp("self_train")
    corpus = listing(folder / "corpus.csv", spoken)
    settings = f"data.path={corpus}", "data.labeled=0.25", "data.test=0.1", "selection.rounds=2"
    others = "study.methods=[confidence,weighted]", "study.sizes=[0.5]"
    return folder / "run", run_experiment(
        folder / "run", "self_train", *QUICK[:-2], *settings, *others
    )


def sequence_data(model, corpus, unlabeled=()):
    features = model.pipeline(corpus)
    words = {u.id: model.lang.lexicon.tokenize(u.text) for u in corpus.utterances}
    speech = TranscribedSpeech(features, words, model.lang)
    transforms, decoder = align_adapted(model.acoustic, speech), model.decoder()
    return SequenceData.of(speech, set(unlabeled), transforms, decoder, decoder)


@pytest.fixture
def small(run, spoken, tmp_path):
    model, corpus = sslspeech.load(run[0]), read_speech(listing(tmp_path / "c.csv", spoken[::8]))
    model.acoustic = model.acoustic.gaussians_alone()
    model.decoding = replace(model.decoding, lm_weight=60)  # For lattices with many paths.
    return model, corpus, sequence_data(model, corpus, [u.id for u in corpus.utterances[::2]])


def test_the_saved_model_is_the_best_on_development_speech(run):
    folder, metrics = run
    errors = {x["name"]: x["development_error"] for x in metrics["systems"]}
    assert {"self-training, round 2", "confidence, 30%", "weighted", "all transcripts"} < set(
        errors
    )
    fair = [error for name, error in errors.items() if not name.startswith("all transcripts")]
    assert errors[metrics["saved_system"]] == min(fair) < errors["supervised start"]
    page = (folder / "report.html").read_text("utf-8")
    parts = ("More than chance?", "What to do next", "<audio", "WER by system", "Accuracy against")
    assert sorted(parts, key=page.index) == list(parts)
    assert f"{metrics['supervised_error']:.1f} in 100 words from the transcripts alone" in page


def test_each_system_is_measured_against_a_start_and_a_bound_of_its_own_kind(run):
    rows = {x["name"]: x for x in run[1]["systems"]}
    for name, kind in (("self-training", ""), ("weighted", ", Gaussians alone")):
        start, bound = (
            rows[x + kind]["test_error"] for x in ("supervised start", "all transcripts")
        )
        gained = start - rows[name]["test_error"]
        assert rows[name]["gap_recovered"] == pytest.approx(100 * gained / (start - bound))


def test_what_to_transcribe_fits_the_minutes_and_has_drafts(run, spoken, tmp_path, capsys):
    bare = [replace(u, text="") for u in spoken[1::4]]
    table = listing(tmp_path / "c.csv", [*bare, *spoken[::12]])
    main(["select", str(run[0]), str(table), "--to-transcribe", "0.25"])
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert 12 < sum(float(x["end"]) - float(x["start"]) for x in rows) <= 15.1
    model = sslspeech.load(run[0])
    drafts = {x.id: x.text for x in model.transcribe(listing(tmp_path / "bare.csv", bare))}
    assert all(drafts[x["id"]] == x["text"] for x in rows)
    with pytest.raises(InputError, match="above 0"):
        model.to_transcribe(table, 0)


def test_state_lattices_sum_to_what_word_lattices_do(small):
    model, corpus, data = small
    frozen, totals = HmmScorer(model.acoustic.hmm), {DENOMINATOR: 0.0, UNLABELED: 0.0}
    for batch in data:
        for kind, (posteriors, total) in data.expectations(frozen, data.projected("cpu", batch)):
            totals[kind] = totals.get(kind, 0) + total
            per_frame = torch.bincount(posteriors.rows, posteriors.weights)
            assert per_frame[per_frame > 0].tolist() == pytest.approx(
                [1] * batch.speech.lengths.sum(), abs=1e-3
            )
    lattices = [
        x for u, x in model.decode(model.pipeline(corpus)) if u.id in data.lattices[UNLABELED].own
    ]
    assert max(lattice.entropy() for lattice in lattices) > 0.5
    assert totals[UNLABELED] == pytest.approx(60 * sum(x.total() for x in lattices), rel=1e-6)


@pytest.mark.parametrize("objective", [Objective("hybrid", alpha=0.3), Objective("smbr")])
def test_the_statistics_are_the_gradient_of_the_objective(small, objective):
    model, corpus, data = small
    if not objective.takes("alpha"):
        data = replace(sequence_data(model, corpus), objective=objective)
    hmm = model.acoustic.hmm
    gaussians = hmm.mixtures.gaussians
    objective.combine(data.measure(hmm)).expected_log_density(gaussians).backward()
    slope, values = gaussians.standard_means.grad.clone(), []
    for step in (0.02, -0.04, 0.02):
        gaussians.standard_means.data += step * slope / slope.norm()
        values.append(objective.combine(data.measure(hmm)).log_likelihood.item())
    assert (values[0] - values[1]) / 0.04 == pytest.approx(slope.norm().item(), rel=0.02)

    class OneStep(SequenceGradientAscent):
        def on_train_epoch_end(self):
            pass

    run_trainer({**TRAINER, "max_epochs": 1}, OneStep(hmm, data, objective, learning_rate=0))
    torch.testing.assert_close(-gaussians.standard_means.grad, slope, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("objective", "off", "rate"),
    [
        (Objective("i_smoothing", tau=50), {"tau": 0}, None),
        (Objective("h_criterion", h=0.8), {"h": 1}, None),
        (Objective("generative", alpha=0.5), {"alpha": 0}, None),
        (Objective("hybrid", alpha=0.1), {"alpha": 0}, None),
        (Objective("hybrid", alpha=0.1), {"alpha": 0}, 0.01),
    ],
)
def test_each_objective_rises_and_its_setting_acts(small, objective, off, rate):
    """α raises the likelihood of the untranscribed speech, and τ and h that of the transcribed."""
    model, _, data = small

    def trained(objective):
        hmm = model.acoustic.hmm.copy()
        regime = (
            SequenceGradientAscent(hmm, data, objective, learning_rate=rate)
            if rate
            else SequenceReestimation(hmm, data, objective)
        )
        run_trainer({**TRAINER, "max_epochs": 2}, regime)
        return data.measure(hmm)

    before, after = data.measure(model.acoustic.hmm), trained(objective)
    assert objective.combine(after).log_likelihood > objective.combine(before).log_likelihood
    without, part = (
        trained(objective.with_settings(**off)),
        "unlabeled" if "alpha" in off else "numerator",
    )
    assert getattr(after, part).log_likelihood > getattr(without, part).log_likelihood + 1


@pytest.mark.parametrize("rate", [None, 0.01])
def test_smbr_puts_more_frames_in_the_right_state(small, rate):
    model, corpus, _ = small
    data, hmm = sequence_data(model, corpus), model.acoustic.hmm.copy()
    arguments = hmm, data, Objective("smbr", tau=25)
    regime = (
        SequenceGradientAscent(*arguments, learning_rate=rate)
        if rate
        else SequenceReestimation(*arguments)
    )
    run_trainer({**TRAINER, "max_epochs": 3}, regime)
    frames = sum(data.features.lengths[u.id] for u in data.features.utterances)
    shares = [x.f_mmi / data.lm_weight / frames for x in regime.result.history]
    assert 0.5 < shares[0] < shares[1] < shares[-1] < 1


def test_ebw_raises_the_mmi_objective_on_real_speech(corpus_folder, tmp_path):
    an4 = corpus_folder("an4")
    spoken = read_speech(an4).utterances[::8]
    settings = f"data.path={listing(tmp_path / 'c.csv', spoken)}", f"data.lexicon={an4}/etc/an4.dic"
    settings += ("objective=mmi", "model.stages=[mono]", "data.development=0", QUICK[0])
    _, mmi = run_experiment(tmp_path / "run", "recognize", *settings)["stages"]
    values = mmi["log_likelihoods"]
    assert (mmi["stage"], len(values)) == ("mmi", 5)
    assert (np.diff(values) > 0).all()
    assert 0 > values[-1] > 0.9 * values[0]


def test_hidden_transcripts_change_no_parameter(spoken, tmp_path):
    settings = (
        *QUICK,
        *("model.network=true", "model.scorer.hidden=[32]"),
        "data.labeled_gender=m",
        "data.development=0",
        "objective=hybrid",
    )
    garbage = [replace(u, text="zq xj") if u.gender == "f" else u for u in spoken[::4]]
    stored = []
    for name, utterances in (("true", spoken[::4]), ("garbage", garbage)):
        rows = "".join(f"{u.audio},{u.text},{u.speaker},{u.gender}\n" for u in utterances)
        (tmp_path / "c.csv").write_text(f"audio,text,speaker,gender\n{rows}")
        run_experiment(tmp_path / name, "self_train", *settings, f"data.path={tmp_path / 'c.csv'}")
        stored.append(read_model(tmp_path / name))
    assert stored[0].settings == stored[1].settings
    torch.testing.assert_close(stored[0].tensors, stored[1].tensors, rtol=0, atol=0)


def test_a_saved_model_adapts_to_untranscribed_speech(run, spoken, tmp_path):
    changed = in_another_voice(spoken[::2], tmp_path)
    bare = listing(tmp_path / "bare.csv", [replace(u, text="") for u in changed])
    settings = f"start={run[0]}", f"data.path={bare}", "objective=generative", "selection.rounds=2"
    run_experiment(tmp_path / "run", "self_train", *QUICK, *settings)
    models = [sslspeech.load(x) for x in (run[0], tmp_path / "run")]
    before, after = (error_rate(x, bare, changed) for x in models)
    assert after < before
    alone = (replace(x, acoustic=x.acoustic.gaussians_alone()) for x in models)
    before, after = (error_rate(x, bare, changed) for x in alone)
    assert after < 0.9 * before


def test_a_separate_long_recording_is_learned_from_as_phones(spoken, tmp_path):
    samples = np.concatenate([soundfile.read(u.audio)[0] for u in spoken[60:90]])
    soundfile.write(tmp_path / "long.wav", samples, 16000)
    corpus = f"data.path={listing(tmp_path / 'c.csv', spoken[:30])}"
    with pytest.raises(InputError, match=r"every utterance .* has a transcript"):
        run_experiment(tmp_path / "run", "self_train", *QUICK, corpus)
    settings = f"data.unlabeled={tmp_path / 'long.wav'}", "selection.unit=phones", "model=hlda39"
    settings += ("model.stages=[mono,lda]", "selection.method=all")
    start, trained, _ = run_experiment(tmp_path / "run", "self_train", *QUICK, corpus, *settings)[
        "systems"
    ]
    assert trained["gaussians"] > 1.3 * start["gaussians"]
    assert sslspeech.load(tmp_path / "run").acoustic.projection.dimension == 39


def test_the_select_command(run, spoken, tmp_path):
    table = listing(tmp_path / "c.csv", spoken[::3])
    done = command("-m", "sslspeech", "select", run[0], table)
    header, *rows = csv.reader(io.StringIO(done.stdout))
    model = sslspeech.load(run[0])
    assert header == ["id", "gain", "selected", "text"]
    assert {row[0]: row[3] for row in rows} == {x.id: x.text for x in model.transcribe(table)}
    assert [(row[0], row[2] == "1") for row in rows] == [
        (x.id, x.selected) for x in model.select(table)
    ]
    assert sum(x.selected for x in model.select(table, "entropy", 0.5, "phones")) == 20


def test_a_recognizer_serves_as_tokenizer_and_aligner_for_keywords(run, spoken, tmp_path):
    rows = "".join(f"{u.audio},{u.text},{u.speaker},{u.label}\n" for u in spoken)
    (tmp_path / "c.csv").write_text(f"audio,text,speaker,label\n{rows}")
    settings = f"data.path={tmp_path / 'c.csv'}", f"tokenizer={run[0]}", f"aligner={run[0]}"
    run_experiment(tmp_path / "run", "topics", *settings, "data.folds=2")
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    for topic, words in zip(TOPICS, WORDS["en"][1:], strict=True):
        found = re.search(
            rf"<td>{topic}</td>.*</audio></td><td>\d+</td><td>(\w+)</td><td>(\d+)", page
        )
        assert found[1] in words.split()
        assert int(found[2]) > 35  # A run of phones may be part of several words.


def test_a_sweep_of_alpha_changes_only_alpha_and_trains_one_start(corpus, tmp_path, monkeypatch):
    settings = f"data.path={corpus}", "data.labeled=0.5", "data.development=0", "decoding.beam=9"
    quick = *QUICK, "model.stages=[mono]", "trainer.max_epochs=2", "trainer.accelerator=cpu"
    sweep = "objective=hybrid", "objective.alpha=0,1e-12", f"output_dir={tmp_path}"
    monkeypatch.setattr(sys, "argv", [])
    with patch("sslspeech.training.trainers.fit", wraps=trainers.fit) as fits:
        main(["train", "-m", "+experiment=self_train", *quick, *settings, *sweep])
    assert_same_model(tmp_path / "0", tmp_path / "1", 1e-5)
    assert [call.args[0].max_epochs for call in fits.call_args_list].count(START_EPOCHS) == 1
    assert "The objective&#39;s terms" in (tmp_path / "1" / "report.html").read_text("utf-8")
    assert not (tmp_path / "shared_checkpoints").exists()


@pytest.mark.slowest
def test_jobs_side_by_side_train_one_start(corpus, tmp_path):
    settings = f"data.path={corpus}", "data.labeled=0.5", "data.development=0", "decoding.beam=9"
    quick = *QUICK, "model.stages=[mono]", "trainer.max_epochs=2", "trainer.logger=csv"
    sweep = "objective=hybrid", "objective.alpha=0,1e-12", f"output_dir={tmp_path}"
    joblib = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    arguments = "train.py", "-m", "+experiment=self_train", *quick, *settings, *sweep, *joblib
    done = command(*arguments, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert_same_model(tmp_path / "0", tmp_path / "1", 1e-5)
    logs = [path.read_text("utf-8") for path in tmp_path.glob("*/logs/**/metrics.csv")]
    assert sorted("fold_1/mono/train/" in log for log in logs) == [False, True]


def test_the_second_iteration_selects_from_new_drafts(corpus, tmp_path):
    settings = f"data.path={corpus}", "data.labeled=0.5", "data.development=0.2", "decoding.beam=9"
    quick = *QUICK, "model.stages=[mono]", "trainer.max_epochs=2", "study.sizes=[]"
    study = "study.methods=[collective]", "study.shares=[0.5]", "study.second_iteration=true"
    with patch.object(rounds, "first_drafts", wraps=rounds.first_drafts) as drafting:
        metrics = run_experiment(tmp_path, "self_train", *quick, *settings, *study)
    assert drafting.call_args[0][2].name == "collective"
    assert "collective, second iteration, 50%" in [x["name"] for x in metrics["systems"]]
    assert "goes on from the first" in (tmp_path / "report.html").read_text("utf-8")
