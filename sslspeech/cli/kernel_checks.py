"""Whether a device's kernels and engines give what the CPU's do, on seeded synthetic input."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.estimation import transforms
from sslspeech.estimation.accumulation import accumulate
from sslspeech.estimation.hmm_statistics import HmmAccumulator, reestimate
from sslspeech.estimation.objectives import Objective
from sslspeech.features.joined import joined_features
from sslspeech.features.mfcc import MFCC
from sslspeech.features.plp import PLP
from sslspeech.fsa import trellis
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Beams, Engine
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.lattice.arc_posteriors import LATTICE_SUMS
from sslspeech.fsa.lattice.composition import PushedLattices
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.fsa.lattice_generation import LatticeGenerator
from sslspeech.models.gmm import GMMBank
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import SCORING, HmmScorer
from sslspeech.models.posterior_sharing import ACCUMULATION, Posteriors
from sslspeech.retrieval import queries
from sslspeech.retrieval.dtw_tensor import WARPING
from sslspeech.runtime import fused
from sslspeech.runtime.nested import tensors_in
from sslspeech.units.segmental import train_mixture
from sslspeech.units.trajectories import Segments

TOLERANCE = 2e-3  # Of a result's largest value. The kernels work in float32.
DIMENSION, LENGTHS, PHONES = 6, (90, 120), (0, 2, 1, 3, 2)
TIMED_FRAMES = 500
FUSED: tuple[fused.FusedOperation[Any, Any], ...] = (
    SCORING,
    trellis.FORWARD_BACKWARD,
    trellis.VITERBI,
    LATTICE_SUMS,
    ACCUMULATION,
    transforms.ROW_SWEEP,
    WARPING,
)

Kernel = Callable[[torch.device], object]


class KernelCheck(NamedTuple):
    """A kernel's largest relative difference from the CPU, and the error if it raised one."""

    name: str
    difference: float
    error: str = ""

    @property
    def agrees(self) -> bool:
        """Within what rounding explains."""
        return self.difference <= TOLERANCE


def compare(device: torch.device, engines: Sequence[Engine]) -> Iterator[KernelCheck]:
    """Each engine, and on any device but the CPU each kernel too."""
    kernels: dict[str, Kernel] = {
        **{
            f"EM and EBW, {x} covariances": partial(_classifier, x)
            for x in ("diag", "full", "tied")
        },
        "cepstra": _cepstra,
        "HMM scores and gradients": _gradients,
        "Viterbi": _viterbi,
        "Baum-Welch and fMLLR": _baum_welch,
        "trajectory EM": _trajectories,
    }
    for name, kernel in kernels.items() if device.type != "cpu" else ():
        yield _compared(name, kernel, kernel, device)
    for engine in engines:
        for name, work in (("lattices", _lattices), ("query composition", _matches)):
            reference, own = (partial(work, x) for x in (BuiltinEngine(), engine))
            yield _compared(f"{name}, {engine.name} engine", reference, own, device)


def time_fused(device: torch.device) -> Iterator[tuple[str, str, bool]]:
    """For each fused operation: its name, its time or its fault, and whether it is sound."""
    for operation in FUSED:
        if fault := operation.fault_on(device, TIMED_FRAMES):
            yield operation.name, fault, False
            continue
        arguments = operation.example(device, TIMED_FRAMES)
        fast, slow = (
            _milliseconds(x, arguments) for x in (operation.triton_form, operation.tensor_form)
        )
        yield operation.name, f"agrees, in {fast:.2f} ms; the tensor form takes {slow:.2f} ms", True


def _milliseconds(form: Callable[..., object], arguments: Sequence[object]) -> float:
    start = time.perf_counter()
    tensors_in(form(*arguments))[0].cpu()  # Waits for the GPU.
    return 1000 * (time.perf_counter() - start)


def _compared(name: str, reference: Kernel, kernel: Kernel, device: torch.device) -> KernelCheck:
    expected = tensors_in(reference(torch.device("cpu")))
    try:
        pairs = zip(expected, tensors_in(kernel(device)), strict=True)
        gaps = [(a - b.cpu()).double().abs().max() / a.abs().max().clamp(min=1) for a, b in pairs]
    except Exception as error:  # Whatever a broken installation raises is the finding.
        return KernelCheck(name, math.inf, f"{type(error).__name__}: {error}")
    return KernelCheck(name, float(torch.stack(gaps).max().detach()))


def _frames(device: torch.device) -> Tensor:
    shape = len(LENGTHS), max(LENGTHS), DIMENSION
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device)


def _speech(device: torch.device) -> tuple[HMM, Tensor, Tensor, list[HmmGraph]]:
    hmm = HMM.random(max(PHONES) + 1, DIMENSION, components=2, seed=0).to(device)
    return hmm, _frames(device), torch.tensor(LENGTHS), [hmm.graph(PHONES)] * len(LENGTHS)


def _cepstra(device: torch.device) -> object:
    samples = torch.randn(2, 3000, generator=torch.Generator().manual_seed(0)).div(10).unbind()
    found = (x for kind in (MFCC, PLP) for x in joined_features(kind(), samples, 1.0, device))
    return list(map(torch.from_numpy, found))


def _classifier(covariance: str, device: torch.device) -> object:
    bank = GMMBank.random([2, 3], DIMENSION, covariance, seed=0).to(device)
    labeled, unlabeled = _frames(device)
    found = accumulate(bank, labeled, (labeled[:, 0] > 0).long()) + accumulate(bank, unlabeled)
    Objective("hybrid", alpha=0.5, tau=10).update(bank, found)
    return found, bank.state_dict()


def _gradients(device: torch.device) -> object:
    hmm, *speech = _speech(device)
    totals = hmm(*speech)
    return totals, torch.autograd.grad(totals.sum(), list(hmm.parameters()))


def _viterbi(device: torch.device) -> object:
    hmm, frames, lengths, graphs = _speech(device)
    return hmm.align(frames, lengths, graphs)


def _baum_welch(device: torch.device) -> object:
    hmm, frames, lengths, graphs = _speech(device)
    accumulator = HmmAccumulator(model := HmmScorer(hmm))
    scores = model.label_scores(frames, lengths, graphs)
    totals, occupancy = trellis.forward_backward([x.fsa for x in graphs], scores, lengths)
    natural_sums = accumulator.add(
        frames, Posteriors.of_occupancy(occupancy, graphs), with_natural_sums=True
    )
    rows = transforms.frame_statistics(frames, natural_sums, lengths.to(totals))
    start = transforms.identity(DIMENSION, totals).repeat(len(LENGTHS), 1, 1)
    reestimate(hmm, accumulator.statistics())
    return totals, transforms.maximize_rows(rows, start), hmm.state_dict()


def _trajectories(device: torch.device) -> object:
    frames = _frames(torch.device("cpu")).flatten(0, 1)
    segments = Segments.of(frames, torch.full((len(frames) // 6,), 6))
    return train_mixture(Segments(*(x.to(device) for x in segments)), 3).state_dict()


def _decoded(engine: Engine, device: torch.device) -> list[Lattice]:
    hmm, frames, lengths, graphs = _speech(device)
    symbols = [str(label) for label in range(len(PHONES) + 2)]
    search = LatticeGenerator(graphs[0], symbols, 10.0, 0.0, Beams(100.0, 3.0), engine)
    fallbacks = engine.fallbacks
    found = search(HmmScorer(hmm).label_scores(frames, lengths, graphs), lengths, 100.0)
    if engine.fallbacks > fallbacks:
        raise RuntimeError("it found no path, where the builtin engine finds one")
    return found


def _lattices(engine: Engine, device: torch.device) -> object:
    found = _decoded(engine, device)
    return [torch.tensor([x.total(), *(word.end for word in x.best_path())]) for x in found]


def _matches(engine: Engine, device: torch.device) -> object:
    found = _decoded(BuiltinEngine(), torch.device("cpu"))
    lattices = PushedLattices.of([x.pushed() for x in found], [x.times for x in found])
    slots = np.eye(len(found[0].symbols))[found[0].labels[found[0].best_arcs[1:4]]]
    pattern = queries.of_slots(slots, 0.1).pattern
    return torch.from_numpy(engine.matches(lattices, np.arange(len(found)), pattern, device))
