"""Test and time sslspeech on a GPU, with built-in synthetic data, and write one Markdown table.

    python scripts/gpu_report.py

It needs no network. Its exit status is 1 if a check failed.
"""

import argparse
import os
import pkgutil
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from gpu_checks import kernels, training
from gpu_checks.rows import Row, markdown

import sslspeech

Checks = dict[str, Callable[[], Iterable[Row]]]


def checks_on_gpu() -> Checks:
    """Return the parts of the report, by name."""
    gpu = torch.device("cuda", 0)
    return {
        "The kernels' tests": partial(kernels.tested, "test_fused_*.py"),
        "The kernels' times": partial(kernels.timed, gpu, kernels.REALISTIC),
        "LF-MMI": partial(training.losses, gpu, False),
        **{x: partial(training.trained, x, nullcontext, False) for x in training.SETTINGS},
        "The trainer": partial(training.busy, nullcontext, False),
    }


def simulated_checks() -> Checks:
    """Return the same parts, small enough for the tests' simulated GPU and Triton's interpreter."""
    support = pkgutil.resolve_name("simulated_cuda")
    generator = torch.Generator

    @contextmanager
    def simulation(triton: bool = False) -> Iterator[None]:
        with support.simulated_cuda(triton), patch("torch.Generator", lambda *_: generator()):
            yield

    def timed() -> Iterator[Row]:
        with simulation(triton=True):
            yield from kernels.timed(support.CUDA, kernels.INTERPRETED)

    return {
        "The kernels' tests": partial(kernels.tested, "test_fused_dtw.py"),
        "The kernels' times": timed,
        # Training its model under the simulation would take minutes.
        "LF-MMI": partial(training.losses, torch.device("cpu"), True),
        **{x: partial(training.trained, x, simulation, True) for x in training.SETTINGS},
        "The trainer": partial(training.busy, simulation, True),
    }


def rows_of(checks: Checks) -> Iterator[Row]:
    """Yield every check's rows. An error ends only its own check, and becomes a row."""
    for name, check in checks.items():
        print(f"== {name}", flush=True)
        try:
            yield from check()
        except Exception as error:  # Whatever a new GPU raises is the finding.
            traceback.print_exc()
            yield Row(name, f"{type(error).__name__}: {error}", is_sound=False)


def main() -> None:
    parser = argparse.ArgumentParser(description="Test and time sslspeech on a GPU.")
    parser.add_argument("--out", type=Path, help="the table's file; by default a new one in runs/")
    parser.add_argument("--simulated", action="store_true", help="try the report without a GPU")
    arguments = parser.parse_args()
    out = arguments.out or Path("runs", time.strftime("gpu-report-%Y%m%d-%H%M%S.md"))
    if out.exists():
        parser.error(f"{out} exists; name another file")
    if not (arguments.simulated or torch.cuda.is_available()):
        parser.error(f"torch {torch.__version__} finds no GPU; --simulated tries the report anyway")
    os.environ.update(TRITON_INTERPRET=str(int(arguments.simulated)), HF_HUB_OFFLINE="1")
    sys.path.append(str(kernels.ROOT / "tests" / "support"))

    if arguments.simulated:
        checks, device = simulated_checks(), "a simulated GPU, so its times mean nothing"
    else:
        checks, device = checks_on_gpu(), torch.cuda.get_device_name(0)
    versions = f"sslspeech {sslspeech.__version__} with torch {torch.__version__}"
    title = f"{versions}, on {device}. The data are synthetic.\n\n"
    out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for row in rows_of(checks):  # Written each time, so that a crash of the driver loses nothing.
        rows.append(row)
        out.write_text(title + markdown(rows), encoding="utf-8")
    print(f"\n{title}{markdown(rows)}\nWritten to {out}")
    sys.exit(not all(row.is_sound for row in rows))


if __name__ == "__main__":
    main()
