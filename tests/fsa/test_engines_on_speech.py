"""The two engines, on a model trained on AN4."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

import sslspeech
from sslspeech.cli.kernel_checks import compare

pytest.importorskip("k2", reason="needs k2: make test-k2")
ROOT = Path(__file__).parents[2]


def test_the_engines_agree_on_real_speech(tmp_path, corpus_folder):
    an4 = corpus_folder("an4")
    python = sys.executable if find_spec("lightning") else ROOT / ".venv" / "bin" / "python"
    settings = [
        "+experiment=an4",
        f"data.path={an4}",
        "model.stages=[mono,tri]",
        "trainer.max_epochs=6",
    ]
    subprocess.run([python, ROOT / "train.py", *settings, f"output_dir={tmp_path}"], check=True)

    def sounds(lattice):  # Not spellings: homophones such as O and OH tie exactly.
        return [
            (model.lang.lexicon.phones_of([x.text]), x.start, x.end) for x in lattice.best_path()
        ]

    model, speaker = sslspeech.load(tmp_path), an4 / "wav" / "an4test_clstk" / "fcaw"
    ours, theirs = (model.to("cpu", name).lattices(speaker) for name in ("builtin", "k2"))
    assert len(ours) == len(theirs) == 13
    assert not model.engine.fallbacks
    for name, lattice in ours.items():
        other = theirs[name]
        assert other.engine.name == "k2"
        assert sounds(other) == sounds(lattice)
        assert other.nbest(1)[0][1] == pytest.approx(lattice.nbest(1)[0][1], abs=0.05)
        assert other.total() == pytest.approx(lattice.total(), abs=0.05)
        assert other.entropy() == pytest.approx(lattice.entropy(), abs=0.1)


def test_the_doctor_finds_each_engine_sound(engine, device):
    assert all(found.agrees for found in compare(torch.device(device), [engine]))
