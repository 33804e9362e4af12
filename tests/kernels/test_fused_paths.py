"""The code that a GPU runs, on the simulated one, with the fused kernels in the interpreter."""

import pytest
import torch
from simulated_cuda import CUDA, simulated_cuda

from sslspeech.cli import kernel_checks
from sslspeech.cli.doctor import diagnose
from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.estimation.posterior_sharing import Posteriors
from sslspeech.fsa import trellis
from sslspeech.models.hmm import HMM, HmmScorer
from sslspeech.runtime import fused
from sslspeech.runtime.devices import send

pytestmark = [
    pytest.mark.usefixtures("interpreter"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # The interpreter's log of zero.
]


def test_the_doctor_checks_and_times_every_kernel(capsys, caplog, monkeypatch):
    monkeypatch.setattr(kernel_checks, "LENGTHS", (18, 24))
    monkeypatch.setattr(kernel_checks, "TIMED_FRAMES", 4)
    with simulated_cuda(triton=True):
        assert diagnose(CUDA)
    printed = capsys.readouterr().out
    assert all(f"{x.name}: agrees, in " in printed for x in kernel_checks.FUSED)
    assert not caplog.records


def test_baum_welch_gives_the_cpus_statistics_and_never_waits():
    hmm, lengths = HMM.random(3, 4, components=2), torch.tensor([12, 7, 2])  # The last has no path.
    frames = torch.randn(3, 12, 4, generator=torch.Generator().manual_seed(0))
    graphs = [hmm.graph(phones) for phones in ([0, 1, 2], [2, 1], [0])]

    def statistics(model):
        accumulator, there = HmmAccumulator(model), send(frames, model.hmm.device)
        scores = model.label_scores(there, lengths, graphs)
        _, occupancy = trellis.forward_backward([x.fsa for x in graphs], scores, lengths)
        accumulator.add(there, Posteriors.of_occupancy(occupancy, graphs))
        return accumulator.statistics()

    expected = statistics(HmmScorer(hmm))
    with simulated_cuda(triton=True) as device:
        model = HmmScorer(hmm.to(CUDA))
        statistics(model)  # The first use of a kernel waits for its check.
        before = device.reads + device.uploads
        found = statistics(model)
        assert device.reads + device.uploads == before
    assert fused.largest_difference(expected, found) < 1e-5
