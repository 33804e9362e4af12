"""Keeps reduced-precision arithmetic away from the Gaussian kernels."""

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


def _has_switch(backend: object) -> bool:
    try:
        return hasattr(backend, "fp32_precision")
    except AssertionError:  # How older torch reports an unknown attribute of this object.
        return False
