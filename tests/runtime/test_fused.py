"""A fused kernel is used only where it has passed its check."""

import math

import pytest
import torch

from sslspeech.runtime import fused
from sslspeech.runtime.fused import FusedOperation, largest_difference

GPU = torch.device("cuda:0")  # Only a name here: the examples stay on the CPU.


def doubled(values):
    return 2 * values


def added(values):
    return values + values


def rounded(values):
    return (2 * values).bfloat16().float()


def broken(values):
    raise RuntimeError("no compiler")


@pytest.fixture
def operation(monkeypatch):
    monkeypatch.delenv(fused.SWITCH, raising=False)
    monkeypatch.setattr(fused, "_import_fault", lambda: "")
    return lambda name: FusedOperation(
        "doubling", doubled, f"{__name__}:{name}", lambda _, n: (torch.linspace(0, 1, n),)
    )


def test_a_sound_kernel_is_taken_on_a_gpu_unless_it_is_switched_off(operation, monkeypatch, caplog):
    sound = operation("added")
    assert sound.on(GPU) is added
    assert sound.on(torch.device("cpu")) is doubled
    monkeypatch.setenv(fused.SWITCH, "0")
    assert sound.on(GPU) is doubled
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "fault"),
    [("rounded", "is wrong by"), ("broken", "no compiler"), ("absent", "AttributeError")],
)
def test_a_faulty_kernel_gives_one_warning_and_the_tensor_form(name, fault, operation, caplog):
    faulty = operation(name)
    assert faulty.on(GPU) is faulty.on(GPU) is doubled
    (warning,) = caplog.messages
    assert fault in warning


@pytest.mark.parametrize(
    ("found", "difference"),
    [
        ([4.0, -math.inf], 0),
        ([5.0, -math.inf], 0.25),
        ([4.0, 0.0], math.inf),
        ([math.nan, -math.inf], math.inf),
        ([4.0], math.inf),
    ],
)
def test_infinities_and_nan_cannot_hide_a_difference(found, difference):
    assert largest_difference(torch.tensor([4.0, -math.inf]), torch.tensor(found)) == difference
