"""The fused kernels' tests, and their times on synthetic input of a batch's size."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from gpu_checks.rows import Row
from sslspeech.cli.kernel_checks import TOLERANCE
from sslspeech.estimation.transforms import ROW_SWEEP, example_sweep
from sslspeech.fsa import trellis
from sslspeech.fsa.lattice.arc_posteriors import LATTICE_SUMS
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import SCORING, HmmScorer, pdf_table
from sslspeech.models.posterior_sharing import ACCUMULATION, Posteriors
from sslspeech.retrieval.dtw_tensor import WARPING
from sslspeech.runtime.fused import FusedOperation, largest_difference

ROOT = Path(__file__).parents[2]
TEST_SECONDS = 180  # The most that the tests may take.
PHONES = 40
FRAMES_PER_PHONE = 10

Operation = FusedOperation[Any, Any]


class BatchSize(NamedTuple):
    """How much a kernel is given, and how often it is timed."""

    utterances: int
    frames: int
    dimension: int
    gaussians: int
    repeats: int


REALISTIC = BatchSize(utterances=128, frames=500, dimension=40, gaussians=8, repeats=5)
INTERPRETED = BatchSize(utterances=2, frames=12, dimension=5, gaussians=2, repeats=1)


def tested(pattern: str) -> Iterator[Row]:
    """Yield the outcome of the kernels' test files whose names match."""
    files = sorted(map(str, (ROOT / "tests" / "kernels").glob(pattern)))
    command = [sys.executable, "-m", "pytest", "--quiet", "--tb=short", *files]
    started = time.perf_counter()
    ended = subprocess.run(
        command,
        cwd=ROOT,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=TEST_SECONDS,
        check=False,
    )
    output = (ended.stdout + ended.stderr).strip()
    if ended.returncode:
        print(output)
    seconds = time.perf_counter() - started
    yield Row(f"`tests/kernels/{pattern}`", output.splitlines()[-1], not ended.returncode, seconds)


def timed(device: torch.device, size: BatchSize) -> Iterator[Row]:
    """Yield each kernel's time beside that of the form which it replaces."""
    for operation, arguments in _workloads(device, size).items():
        name = f"Kernel: {operation.name}"
        if fault := operation.fault_on(device):
            yield Row(name, fault, is_sound=False)
            continue
        found, seconds = _measure(operation.triton_form, arguments, size.repeats)
        expected, slower = _measure(operation.tensor_form, arguments, size.repeats)
        difference = largest_difference(expected, found)
        reference = "the CPU's form" if operation is LATTICE_SUMS else "its tensor form"
        finding = f"differs by {difference:.0e}"
        yield Row(name, finding, difference <= TOLERANCE, seconds, reference, slower)


def _workloads(device: torch.device, size: BatchSize) -> dict[Operation, Sequence[object]]:
    """Return each operation's arguments, for a batch of random frames and transcripts."""
    random = np.random.default_rng(0)
    hmm = HMM.random(PHONES, size.dimension, components=size.gaussians, seed=0).to(device)
    model = HmmScorer(hmm)
    noise = random.normal(size=(size.utterances, size.frames, size.dimension))
    frames = torch.from_numpy(noise).float().to(device)
    lengths = torch.full((size.utterances,), size.frames)
    transcripts = random.integers(PHONES, size=(size.utterances, size.frames // FRAMES_PER_PHONE))
    graphs = [hmm.graph(phones.tolist()) for phones in transcripts]
    paths = [graph.fsa for graph in graphs], hmm.label_scores(frames, graphs).detach(), lengths
    _, occupancy = trellis.FORWARD_BACKWARD.tensor_form(*paths)
    expanded = model.scorer.expand(frames.flatten(0, 1))
    lattices, arc_scores = LATTICE_SUMS.example(device, size.frames)
    return {
        SCORING: (model, frames, pdf_table(graphs).to(device)),
        trellis.FORWARD_BACKWARD: paths,
        trellis.VITERBI: paths,
        ACCUMULATION: (model, expanded, Posteriors.of_occupancy(occupancy, graphs), False),
        LATTICE_SUMS: (lattices * size.utterances, arc_scores.repeat(size.utterances)),
        ROW_SWEEP: example_sweep(device, size.frames, size.utterances // 2, size.dimension),
        WARPING: WARPING.example(device, size.utterances * size.frames // 8),
    }


def _measure(
    form: Callable[..., object], arguments: Sequence[object], repeats: int
) -> tuple[object, float]:
    """Return a call's result, and its median time after a warm-up."""
    result, times = form(*arguments), []
    for _ in range(repeats):
        _wait()
        started = time.perf_counter()
        form(*arguments)
        _wait()
        times.append(time.perf_counter() - started)
    return result, statistics.median(times)


def _wait() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
