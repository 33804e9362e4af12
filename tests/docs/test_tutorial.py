"""The tutorial's commands run as they are written, on built-in speech."""

import csv
import io
import re
import shlex
import sys

import pytest
from praatio import textgrid
from running import ROOT, command

from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.features.encoders.pretrained import load_encoder

QUICK = (
    "trainer.max_epochs=4",
    "model.stages=[mono]",
    "decoding.beam=9",
    "decoding.lattice_beam=4",
)


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    try:
        load_encoder("openai/whisper-base")
    except InputError:
        pytest.skip("needs openai/whisper-base from the Hugging Face hub")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)
    (_, script, folder), *lines = map(shlex.split, "".join(blocks).replace("\\\n", "").splitlines())
    made = command(ROOT / script, folder, "--synthetic", cwd=tmp_path)
    assert made.returncode == 0, made.stderr

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [])
    printed = {}
    for program, name, *arguments in lines:
        assert program == "sslspeech"
        redirected = arguments[-1] if ">" in arguments else None
        main([name, *arguments[: -2 if redirected else None], *QUICK * (name == "train")])
        printed.setdefault(name, capsys.readouterr().out)
        if redirected:
            (tmp_path / redirected).write_text(printed[name], encoding="utf-8")

    assert len(printed["transcribe"].splitlines()) == len(list(tmp_path.glob("*/new/*.wav")))
    assert float(re.search(r"CER +([\d.]+)", printed["score"])[1]) < 20
    transcripts = list(tmp_path.glob("*/transcribed/*.txt"))
    assert transcripts
    for path in transcripts:
        (grid,) = tmp_path.glob(f"textgrids/**/{path.stem}.TextGrid")
        words = textgrid.openTextgrid(grid, False).getTier("words").entries
        assert [word.label for word in words] == path.read_text("utf-8").split()
    best = next(csv.DictReader(io.StringIO(printed["search"])))
    assert f"cut from {best['id']}." in made.stdout


def test_the_readme_starts_with_commands_of_the_tutorial():
    def commands(text):
        return {" ".join(line.split()) for line in text.replace("\\\n", "").splitlines()}

    first = re.search(
        r"## First commands.*?```\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S
    )
    assert commands(first[1]) < commands((ROOT / "docs/tutorial.md").read_text("utf-8"))
