"""The tutorial's commands run as they are written, on built-in speech."""

import csv
import io
import re
import shlex
import sys

import pympi
import pytest
from running import ROOT, command

from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.features.encoders.pretrained import load_encoder

QUICK = ("model.stages=[mono]", "decoding.beam=9", "decoding.lattice_beam=4")
SHORTER = {
    "+experiment=recognize": ("trainer.max_epochs=6",),
    "+experiment=fine_tune": ("trainer.max_epochs=1", "fine_tune.steps=4", "fine_tune.speeds=1"),
}


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    try:
        load_encoder("openai/whisper-base")
    except InputError:
        pytest.skip("needs openai/whisper-base from the Hugging Face hub")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)
    lines = "".join(blocks).replace("\\\n", "").replace("yachak", "manzana").splitlines()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [])
    printed = {}
    for program, name, *arguments in map(shlex.split, lines):
        if program == "python":
            done = command(ROOT / name, *arguments, "--synthetic", cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            continue
        redirected = arguments[-1] if ">" in arguments else None
        quick = (*QUICK, *SHORTER[arguments[0]]) if name == "train" else ()
        main([name, *arguments[: -2 if redirected else None], *quick])
        printed.setdefault(name, []).append(capsys.readouterr().out)
        if redirected:
            (tmp_path / redirected).write_text(printed[name][-1], encoding="utf-8")

    before, after = (int(re.search(r"(\d+) transcribed", x)[1]) for x in printed["validate"])
    assert 20 <= before == len(printed["transcribe"][0].splitlines()) == after / 2
    assert " start" in printed["train"][1]
    assert float(re.search(r"CER +([\d.]+)", printed["score"][0])[1]) < 25
    assert "speaker 2 - utterances" in pympi.Eaf("drafts/ep15.eaf").get_tier_names()
    written, spoken = (next(csv.DictReader(io.StringIO(x))) for x in printed["search"])
    assert (written["match"], written["source"]) == ("manzana", "transcript")
    assert spoken["id"] == "ep01-0001"


def test_the_readme_starts_with_commands_of_the_tutorial():
    def commands(text):
        return {" ".join(line.split()) for line in text.replace("\\\n", "").splitlines()}

    first = re.search(
        r"## First commands.*?```\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S
    )
    assert commands(first[1]) < commands((ROOT / "docs/tutorial.md").read_text("utf-8"))
