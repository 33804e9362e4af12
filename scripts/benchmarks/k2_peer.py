"""k2 as a peer that is warmed and takes its turn like any other, in the Python that has it."""

import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks import measuring
from sslspeech.fsa.graphs.arcs import Fsa

K2_PYTHON = Path(__file__).parents[2] / ".venv-k2" / "bin" / "python"


class K2Batch(NamedTuple):
    """Scores [B, T, C] and lengths [B], and each term's sign and graphs."""

    scores: Tensor
    lengths: Tensor
    terms: Sequence[tuple[float, Sequence[Fsa]]]


class K2Peer:
    """Call it to have k2 sum the batches' terms once, with their gradient.

    Attributes:
        total: The value of the last sum.
    """

    def __init__(self, worker: "subprocess.Popen[str]") -> None:
        self._worker, self.total = worker, 0.0

    def __call__(self) -> measuring.Elapsed:
        assert self._worker.stdout
        print(file=self._worker.stdin, flush=True)
        wall, processor, self.total = map(float, self._worker.stdout.readline().split())
        return measuring.Elapsed(processor if measuring.clock is time.process_time else wall)


@contextmanager
def k2_peer(batches: Sequence[K2Batch], device: torch.device) -> Iterator[K2Peer | None]:
    """Yield the peer, or None if there is no k2. Only one that is installed here uses `device`."""
    is_here = find_spec("k2") is not None
    if not (is_here or K2_PYTHON.exists()):
        print("k2 is not timed: run scripts/k2_environment.sh first")
        yield None
        return
    work = [
        (
            _plain(scores.cpu().numpy()),
            lengths.tolist(),
            [(sign, list(map(_arcs, x))) for sign, x in terms],
        )
        for scores, lengths, terms in batches
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "work.pickle")
        path.write_bytes(pickle.dumps(work))
        program = sys.executable if is_here else K2_PYTHON, Path(__file__).with_name("k2_worker.py")
        command = [*program, path, str(torch.get_num_threads()), str(device if is_here else "cpu")]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as worker:
            yield K2Peer(worker)


def _plain(array: np.ndarray) -> tuple[bytes, str, tuple[int, ...]]:
    """Return an array in a form that another version of NumPy can unpickle."""
    return array.tobytes(), array.dtype.str, array.shape


def _arcs(fsa: Fsa) -> object:
    scores = fsa.scores.astype(np.float32).view(np.int32)
    return _plain(np.stack([fsa.sources, fsa.targets, fsa.labels, scores], 1).astype(np.int32))
