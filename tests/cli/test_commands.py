"""The commands, each in a process of its own."""

import csv
import io

import pandas as pd
import pytest
from builders import blobs
from running import ROOT, command

SSLSPEECH = ("-m", "sslspeech")


def test_train_on_a_table_then_classify_another(tmp_path):
    rows = blobs(200, spread=4.0)
    frame = pd.DataFrame(rows.features.numpy(), columns=["f1", "f2", "f3", "f4"])
    truth = [["=a", "ʃ", "c"][label] for label in rows.labels]
    name = "l'été (2), v1.csv"
    frame.assign(label=truth[:60] + [""] * 140).to_csv(
        tmp_path / name, sep=";", decimal=",", index=False
    )
    frame.iloc[:, ::-1].assign(id=[f"r{i}" for i in range(200)]).to_excel(
        tmp_path / "new.xlsx", index=False
    )

    options = (
        "+experiment=classify",
        f"data.path={name}",
        "trainer.max_epochs=2",
        "output_dir=out",
    )
    trained = command(*SSLSPEECH, "train", *options, cwd=tmp_path)
    assert trained.returncode == 0, trained.stderr
    assert "By cross-validation" in trained.stdout

    result = command(*SSLSPEECH, "classify", "out/model", "new.xlsx", cwd=tmp_path)
    header, *lines = csv.reader(io.StringIO(result.stdout))
    assert header == ["id", "label", "confidence"]
    assert [line[0] for line in lines] == [f"r{i}" for i in range(200)]
    assert sum(line[1] == y.replace("=", "'=") for line, y in zip(lines, truth, strict=True)) > 190
    assert all(1 / 3 <= float(line[2]) <= 1 for line in lines)


@pytest.mark.slow
def test_a_multirun_ends_in_one_summary(tmp_path):
    options = (
        "objective.alpha=0,0.5",
        "data.folds=2",
        "trainer.max_epochs=3",
        f"output_dir={tmp_path}",
    )
    result = command(ROOT / "train.py", "-m", "+experiment=waveform_hybrid", *options, cwd=tmp_path)
    assert result.stdout.endswith(f"Report: {tmp_path / 'report.html'}\n"), result.stderr
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary["objective.alpha"].tolist() == [0, 0.5]
    assert summary["accuracy"][1] > summary["accuracy"][0]
    assert summary["development_error"][1] < summary["development_error"][0]
    assert "Accuracy against objective.alpha" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("classify", "nowhere", "t.csv"), "nowhere is not a model folder"),
        (("train", "+experiment=classify"), "set data.path"),
        (("train", "+experiment=waveform_hybrid", "model.size=3"), "model.size"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(tmp_path, arguments, message):
    result = command(*SSLSPEECH, *arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("module", "absent"),
    [("cli.main", ["torch"]), ("cli.commands", ["lightning", "hydra", "sklearn", "matplotlib"])],
)
def test_commands_import_only_what_they_need(module, absent):
    code = f"import sys, sslspeech.{module}; print([m for m in {absent} if m in sys.modules])"
    assert command("-c", code).stdout == "[]\n"
