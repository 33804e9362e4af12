"""Keeps arithmetic exact enough for the Gaussian kernels, and the same on every rank."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn off autocast, TF32 and bfloat16 matrix products, and restore them afterwards.

    A log-density is a small difference of large terms, which a 10-bit mantissa destroys.
    """
    # torch 2.9 added per-backend switches; the global getter raises once they disagree.
    backends: list[Any] = [
        getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    switches = [(b, b.fp32_precision) for b in backends if _has_switch(b)]
    overall = None
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    casting = torch.is_autocast_enabled() or device.type == "cpu"

    # The switches are global, so leave them alone unless they are on.
    reduced = overall != "highest"
    if reduced:
        torch.set_float32_matmul_precision("highest")
    try:
        with torch.autocast(device.type, enabled=False) if casting else nullcontext():
            yield
    finally:
        if reduced and overall is not None:
            torch.set_float32_matmul_precision(overall)
        for backend, value in switches if reduced else ():
            backend.fp32_precision = value


@contextmanager
def exact_convolutions() -> Iterator[None]:
    """Turn off TF32 in cuDNN's convolutions, where it is on by default, for the time being."""
    # torch 2.9 added the first switch. The second raises once a user has set the two apart.
    backend: Any = getattr(torch.backends.cudnn, "conv", None)
    name, exact = ("fp32_precision", "ieee") if backend else ("allow_tf32", False)
    backend = backend or torch.backends.cudnn
    former = getattr(backend, name)
    setattr(backend, name, exact)
    try:
        yield
    finally:
        setattr(backend, name, former)


@contextmanager
def repeatable() -> Iterator[None]:
    """Ask CUDA to sum in a fixed order, so that the ranks' Gaussians do not drift apart.

    Operations that have no such form still run, with torch's warning.
    """
    changing = torch.cuda.is_available() and not torch.are_deterministic_algorithms_enabled()
    if changing:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        if changing:
            torch.use_deterministic_algorithms(False)


def _has_switch(backend: object) -> bool:
    try:
        return hasattr(backend, "fp32_precision")
    except AssertionError:  # How older torch reports an unknown attribute of this object.
        return False
