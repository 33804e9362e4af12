"""The examples run as their own first lines say, outside the repository."""

import ast
import csv
import json
import re
import shlex
import shutil

import lhotse
import optuna
import pytest
import yaml
from running import ROOT, command
from small_runs import SPEECH, WEIGHTS
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech

EXAMPLES = ROOT / "examples"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLES, tmp_path / "examples")


def run_commands(path, folder, *further):
    for line in re.findall(r"sslspeech train .*", path.read_text("utf-8")):
        done = command("-m", *shlex.split(line), *further, cwd=folder)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_is_short_and_uses_only_public_names(path):
    text = path.read_text("utf-8")
    assert len(text.splitlines()) < 60
    assert "from sslspeech" not in text
    nodes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)]
    used = {node.attr for node in nodes if getattr(node.value, "id", "") == "sslspeech"}
    assert used <= set(sslspeech.__all__)


def test_boosted_mmi(folder):
    run_commands(folder / "boosted_mmi.py", folder, "data.folds=1")
    (summary,) = folder.glob("runs/boosted/*/summary.csv")
    rows = list(csv.DictReader(summary.read_text("utf-8").splitlines()))
    assert [row["objective.boost"] for row in rows] == ["0", "1", "3"]
    assert len({row["accuracy"] for row in rows}) == 3
    assert min(float(row["accuracy"]) for row in rows) > 78


def test_a_loss_of_ones_own_trains_the_encoder(folder, corpus, tmp_path):
    save_tiny_encoder(tmp_path / "encoder")
    small = f"data.path={corpus}", f"features.model={tmp_path / 'encoder'}", *SPEECH, *WEIGHTS
    small += "model.stages=[mono]", "study.start_epochs=2", "fine_tune.steps=3", "decoding.beam=6"
    run_commands(folder / "consistency.py", folder, *small, "data.development=0")
    jobs = sorted(folder.glob("runs/consistency/*/[012]"))
    # A random encoder's drafts are too unsure for the round to be saved, so its log is compared.
    logs = [json.loads((job / "metrics.json").read_text())["fine_tuning"] for job in jobs]
    assert logs[0]["fine-tuned"] == logs[1]["fine-tuned"] == logs[2]["fine-tuned"]
    assert len({round(log["hybrid, α = 1"]["cross_entropy"][-1], 3) for log in logs}) == 3


@pytest.mark.slowest
def test_optuna_chooses_by_the_development_error(folder):
    stored = "hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=alpha"
    run_commands(folder / "configs/experiment/optuna_alpha.yaml", folder, *stored)
    sweep = folder / "runs/optuna"
    rows = list(csv.DictReader((sweep / "summary.csv").read_text("utf-8").splitlines()))
    best = min(rows, key=lambda row: float(row["development_error"]))
    chosen = yaml.safe_load((sweep / "optimization_results.yaml").read_text("utf-8"))
    assert chosen["best_params"]["objective.alpha"] == float(best["objective.alpha"])
    events = EventAccumulator(str(sweep / best["job"] / "logs")).Reload()
    assert events.Scalars("development_error")[-1].value == pytest.approx(chosen["best_value"])
    assert "fold_2/chosen/development/final_error" in events.Tags()["scalars"]

    more = *stored, "hydra.sweeper.n_trials=1", "output_dir=runs/more"
    run_commands(folder / "configs/experiment/optuna_alpha.yaml", folder, *more)
    trials = optuna.load_study("alpha", f"sqlite:///{folder / 'study.db'}").trials
    assert len({trial.params["objective.alpha"] for trial in trials}) == len(rows) + 1


@pytest.mark.slowest
def test_a_convolutional_network_beats_the_gaussians(folder, corpus_folder):
    done = command("conv_scorer.py", corpus_folder("an4"), cwd=folder)
    assert done.returncode == 0, done.stderr
    errors = dict(re.findall(r"^(\w+): WER ([\d.]+)$", done.stdout, re.M))
    assert float(errors["network"]) < float(errors["Gaussians"]) < 9


def test_cuts_in_and_supervisions_out(folder):
    spoken = [u for u in read_speech(synthetic_corpus("en")).utterances if u.speaker == "m1"]
    cuts = [lhotse.Recording.from_file(u.audio).to_cut() for u in spoken]
    for u, cut in zip(spoken[5:], cuts[5:], strict=True):
        cut.supervisions = [lhotse.SupervisionSegment(u.id, u.id, 0, cut.duration, text=u.text)]
    lhotse.CutSet.from_cuts(cuts[5:]).to_file(folder / "transcribed.jsonl.gz")
    lhotse.CutSet.from_cuts(cuts[:5]).to_file(folder / "untranscribed.jsonl.gz")
    done = command("lhotse_cuts.py", "transcribed.jsonl.gz", "untranscribed.jsonl.gz", cwd=folder)
    assert done.returncode == 0, done.stderr
    supervisions = lhotse.load_manifest(folder / "pseudo_labels/supervisions.jsonl.gz")
    assert len(supervisions) == 4
    reference = [
        {"audio": u.audio, "id": u.id, "text": u.text} for u in spoken if u.id in supervisions
    ]
    assert sslspeech.score(reference, folder / "pseudo_labels").cer < 25
