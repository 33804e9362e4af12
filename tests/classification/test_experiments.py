import json
import re
from dataclasses import replace

import numpy as np
import pytest
from builders import assert_same_bank, write_textgrid, write_tones
from omegaconf import OmegaConf
from running import CONFIGS, config, run_experiment

import sslspeech
from sslspeech import InputError
from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.data.corpora.waveform import generate_waveform
from sslspeech.data.tables.splits import Dataset, SplitPlan, make_splits
from sslspeech.experiments.running import study_of
from sslspeech.papers.selection.systems import variants
from sslspeech.recognition.config import SpeechConfig
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.runtime.typed_config import unknown_keys

QUICK = ("data.folds=2", "trainer.max_epochs=3")
GENERATED = ("data=waveform", "data.rows=600", "data.labeled=90", "data.unlabeled=400", *QUICK)


def names(group):
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


OBJECTIVES = [name for name in names("objective") if name != "smbr"]


def test_smbr_is_refused_for_a_classifier():
    settings = config("waveform_hybrid", "objective=smbr")
    with pytest.raises(InputError, match="for recognizers"):
        ClassifierRecipe.from_settings(settings.model, settings.objective)


@pytest.mark.parametrize(
    "experiment", [x for x in names("experiment") if "decoding" not in config(x)]
)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_classifier_experiment_takes_every_objective(experiment, objective):
    settings = config(experiment, f"objective={objective}", "objective.alpha=0")
    assert (
        ClassifierRecipe.from_settings(settings.model, settings.objective).objective.name
        == objective
    )


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("update", names("update"))
def test_a_run_folder(tmp_path, objective, update, capsys):
    fixed = {
        "i_smoothing": "tau=20",
        "h_criterion": "h=0.8",
        "hybrid": "alpha=0.1",
        "generative": "alpha=0.1",
    }
    chosen = (f"objective={objective}", f"objective.{fixed.get(objective, 'alpha=0')}")
    metrics = run_experiment(tmp_path, "waveform_hybrid", *GENERATED, f"update={update}", *chosen)
    assert {path.name for path in tmp_path.iterdir()} == {
        *("model", "metrics.json", "errors.json", "report.html", "config.yaml", "versions.json")
    }
    assert json.loads((tmp_path / "metrics.json").read_text("utf-8")) == metrics
    assert capsys.readouterr().out.endswith(f"{tmp_path / 'report.html'}\n")
    assert "http" not in (tmp_path / "report.html").read_text("utf-8")

    # The saved model, scored here from scratch, gets the first fold's figure.
    rows = generate_waveform(600, seed=0)
    (split,) = make_splits(Dataset(rows.features, rows.labels, "012"), SplitPlan(1, 90, 400), 0)
    predicted = sslspeech.load(tmp_path).predict(split.test.features).astype(int)
    assert 100 * (predicted == split.test.labels.numpy()).mean() == pytest.approx(
        metrics["folds"][0]
    )
    assert metrics["accuracy"] > 65


def test_hidden_labels_change_no_parameter(tmp_path):
    rows = generate_waveform(400, seed=0)
    (split,) = make_splits(Dataset(rows.features, rows.labels, "012"), SplitPlan(1, 60), 0)
    garbage = rows.labels.clone()
    garbage[split.test_rows] = garbage[split.test_rows].flip(0)
    for name, labels in (("true", rows.labels), ("garbage", garbage)):
        np.savez(tmp_path / f"{name}.npz", X=rows.features, y=labels)
        overrides = (f"data.path={tmp_path / name}.npz", "data.labeled=60", "trainer.max_epochs=3")
        run_experiment(tmp_path / name, "classify", *overrides, "model.covariance=tied_diag")
    assert_same_bank(*(sslspeech.load(tmp_path / name).bank for name in ("true", "garbage")), 0)


def test_many_alphas_in_one_process_equal_separate_runs(tmp_path):
    many = run_experiment(tmp_path / "a", "waveform_hybrid", *GENERATED, "objective.alpha=[0.1,1]")
    one = run_experiment(tmp_path / "b", "waveform_hybrid", *GENERATED, "objective.alpha=1")
    assert many["systems"]["hybrid, α = 1"]["folds"] == one["folds"]


@pytest.mark.parametrize(
    ("experiment", "values", "key"),
    [
        ("waveform_table1", "[1,2]", "peaks"),
        ("waveform_unlabeled_size", "[0.1,0.5]", "peaks"),
        ("waveform_critical_alpha", "[0.1,0.2]", "critical_alphas"),
    ],
)
def test_the_waveform_studies(tmp_path, experiment, values, key):
    overrides = (*GENERATED, f"study.values={values}", "objective.alpha=0.1")
    metrics = run_experiment(tmp_path, experiment, *overrides)
    assert [row["condition"] for row in metrics[key]] == values.strip("[]").split(",")


def test_a_finished_run_is_kept(tmp_path):
    overrides = ("waveform_hybrid", *GENERATED, "objective=mle")
    metrics = run_experiment(tmp_path, *overrides)
    with pytest.raises(InputError, match="finished run"):
        run_experiment(tmp_path, *overrides)
    with pytest.raises(InputError, match="another seed"):
        run_experiment(tmp_path, *overrides, "resume=true", "seed=1")
    assert run_experiment(tmp_path, *overrides, "resume=true") == metrics


def test_classify_on_textgrids_labels_the_blank_phones(tmp_path):
    truth = []
    for index in range(4):
        entries = write_tones(tmp_path / "corpus" / f"rec {index}.wav", index)
        truth += [label for *_, label in entries]
        hidden = [(start, end, "?" if index > 1 else label) for start, end, label in entries]
        write_textgrid(tmp_path / "corpus" / f"rec {index}.TextGrid", {"phones": hidden})
    (tmp_path / "corpus" / "broken.wav").write_text("not audio")
    overrides = (
        f"data.path={tmp_path / 'corpus'}",
        "model=gmm",
        "model.components=1",
        "trainer.max_epochs=3",
    )
    assert list(run_experiment(tmp_path / "run", "classify", *overrides)["skipped"]) == ["broken"]
    predictions = sslspeech.load(tmp_path / "run").classify(tmp_path / "corpus")
    assert [prediction.label for prediction in predictions] == truth
    assert predictions[0].id.startswith("rec 0:0.000-")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("x,label\n1,a\n2,a\n3,\n", "two classes"),
        ("x,y\n" + "".join(f"{i},{i / 7}\n" for i in range(40)), "set data.label_column"),
    ],
)
def test_tables_without_usable_labels(tmp_path, table, message):
    (tmp_path / "t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        run_experiment(tmp_path / "run", "classify", f"data.path={tmp_path / 't.csv'}")


@pytest.mark.parametrize("experiment", names("experiment"))
def test_every_experiment_has_usable_settings_and_none_unused(experiment):
    start = ["start=unused"] if experiment == "accommodate" else []
    settings = OmegaConf.to_container(config(experiment, *start), resolve=True)
    kind = study_of(settings).config
    checked = kind.of(settings)
    assert not list(unknown_keys(kind, settings))
    if "selection" in settings:
        others = variants(checked, RecognizerSetup.from_config(checked).recipe)
        assert bool(others) == (experiment != "self_train")


def test_a_recognizers_config_has_the_designs_defaults():
    design = SpeechConfig.of(OmegaConf.to_container(config("recognize"), resolve=True)).model
    assert replace(design, stages=HmmDesign.stages) == HmmDesign()


def test_the_help_lists_every_experiment():
    text = OmegaConf.to_container(OmegaConf.load(CONFIGS / "config.yaml"))["hydra"]["help"]
    assert set(names("experiment")) <= set(re.findall(r"\w+", text["template"]))
