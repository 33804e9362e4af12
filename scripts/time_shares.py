"""Run an experiment on one CPU thread, and say where its time goes and what a GPU would take over.

    python scripts/time_shares.py +experiment=killkan data.minutes=60 output_dir=runs/timed

A thread samples the call stack. A sample belongs to the first part of `PARTS` that is in it.
"""

import sys
import threading
import time
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

from sslspeech.cli.main import main as run_command

SAMPLE_SECONDS = 0.05


class Part(NamedTuple):
    """A kind of work, whether it stays on the CPU beside a GPU, and where its code is."""

    name: str
    stays_on_cpu: bool
    places: tuple[str, ...] = ()  # Pieces of `path:function`.


START_UP = Part("Start-up", True, ("importlib._bootstrap", "numba/core/"))
REST = Part("The rest", True)
PARTS = (
    START_UP,
    Part("Reading audio", True, ("sslspeech/data/audio", "sslspeech/data/ffmpeg")),
    Part("Trees, PCA and LDA", True, ("recognition/hmm_design",)),
    Part("Search and lattices, without k2", True, ("fsa/engines/", "fsa/lattice")),
    Part("Graphs and language models", True, ("fsa/graphs/",)),
    Part("Forming batches", True, ("features/batches.py:batch", "runtime/spilling")),
    Part("Encoder", False, ("encoders/whisper", "encoders/wav2vec2")),
    Part("Cepstra", False, ("features/mfcc", "features/plp", "features/joined")),
    Part("Gradients and optimizer", False, ("torch/autograd/graph", "torch/optim/adam")),
    Part("Forward-backward and Viterbi", False, ("fsa/trellis/",)),
    Part(
        "Statistics and transforms",
        False,
        ("estimation/hmm_statistics", "estimation/transforms", "features/projection"),
    ),
    Part("Scoring states", False, ("sslspeech/models/", "torch/nn/modules/linear")),
)


def current_part(thread: int) -> Part:
    """Return the part that the thread is working on."""
    frames = traceback.walk_stack(sys._current_frames()[thread])
    codes = (frame.f_code for frame, _ in frames)
    stack = " ".join(f"{Path(code.co_filename).as_posix()}:{code.co_name}" for code in codes)
    return next((part for part in PARTS if any(x in stack for x in part.places)), REST)


def sample(thread: int, milliseconds: Counter[Part], finished: threading.Event) -> None:
    """Add the thread's milliseconds to their parts, until it has finished."""
    before = time.perf_counter()
    while not finished.wait(SAMPLE_SECONDS):
        now = time.perf_counter()
        milliseconds[current_part(thread)] += round(1000 * (now - before))
        before = now


def main() -> None:
    milliseconds, finished = Counter[Part](), threading.Event()
    arguments = threading.get_ident(), milliseconds, finished
    sampler = threading.Thread(target=sample, args=arguments, daemon=True)
    torch.set_num_threads(1)
    sampler.start()
    with threadpool_limits(1):
        run_command(["train", *sys.argv[1:], "trainer.accelerator=cpu"])
    finished.set()
    sampler.join()

    start_up = milliseconds.pop(START_UP, 0)
    total = milliseconds.total()
    print(f"\n{total / 60000:.1f} minutes, after {start_up / 1000:.0f} s of start-up\n")
    print("| Part | Share | Beside a GPU |\n|---|---|---|")
    for part, own in milliseconds.most_common():
        print(f"| {part.name} | {own / total:.1%} | {'CPU' if part.stays_on_cpu else 'GPU'} |")
    on_cpu = sum(own for part, own in milliseconds.items() if part.stays_on_cpu)
    print(f"| All that stays on the CPU | {on_cpu / total:.1%} | |")


if __name__ == "__main__":
    main()
