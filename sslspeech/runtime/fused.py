"""Choosing between an operation's two forms on a GPU: fused by Triton, or tensor code."""

import logging
import math
import os
import pkgutil
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any, Generic, ParamSpec, TypeVar

import torch

from sslspeech.runtime.nested import tensors_in

log = logging.getLogger(__name__)

P = ParamSpec("P")
R = TypeVar("R")

SWITCH = "SSLSPEECH_TRITON"  # 0 in this environment variable keeps to the tensor forms.
CHECKED_FRAMES = 20
TOLERANCE = 1e-4  # Of a result's largest value: above float32's rounding, and below TF32's.

_CHECKING = threading.RLock()

OLDEST_TRITON = (3, 2)  # Those before it abort the process while they compile `_sum_rows`.


@dataclass(frozen=True, eq=False)
class FusedOperation(Generic[P, R]):
    """An operation whose Triton form is used on a device once it has passed a check there.

    Attributes:
        triton_name: The Triton form as `module:function`, so that only a GPU's run imports it.
        example: Seeded arguments for either form, on a device and with so many frames.
    """

    name: str
    tensor_form: Callable[P, R]
    triton_name: str
    example: Callable[[torch.device, int], tuple[Any, ...]]
    _passed: dict[torch.device, bool] = field(default_factory=dict)

    @property
    def triton_form(self) -> Callable[P, R]:
        """Takes and gives what `tensor_form` does."""
        form: Callable[P, R] = pkgutil.resolve_name(self.triton_name)
        return form

    def on(self, device: torch.device) -> Callable[P, R]:
        """The form to use on `device`."""
        return self.triton_form if self.is_fused_on(device) else self.tensor_form

    def is_fused_on(self, device: torch.device) -> bool:
        """The first call for a GPU compiles and checks the kernels, and warns if they fail."""
        if device.type != "cuda" or why_no_triton():
            return False
        with _CHECKING:
            if device not in self._passed:
                fault = self.fault_on(device)
                self._passed[device] = not fault
                if fault:
                    log.warning(
                        "the fused kernel for %s %s, so its slower tensor form is used on %s",
                        *(self.name, fault, device),
                    )
            return self._passed[device]

    def fault_on(self, device: torch.device, frames: int = CHECKED_FRAMES) -> str:
        """How the Triton form fails on the example; empty if it agrees with the tensor form."""
        arguments: Any = self.example(device, frames)
        reference: Callable[..., R] = self.tensor_form
        try:
            fused: Callable[..., R] = self.triton_form
            difference = largest_difference(reference(*arguments), fused(*arguments))
        except Exception as error:  # Triton, its compilers and the driver each have their own.
            return f"failed ({type(error).__name__}: {error})"
        return "" if difference <= TOLERANCE else f"is wrong by {difference:.0e}"


def why_no_triton() -> str:
    """Empty if Triton can be tried."""
    return f"switched off by {SWITCH}=0" if os.environ.get(SWITCH) == "0" else _import_fault()


@cache
def _import_fault() -> str:
    try:
        version = import_module("triton").__version__
    except (ImportError, OSError) as error:
        return f"does not import ({error})"
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_TRITON:
        return f"is {version}, and the kernels need that of torch 2.6 or later"
    return ""


def largest_difference(expected: object, found: object) -> float:
    """Over the tensors in two results, each as a share of its largest finite value, or of 1.

    It is infinite if they differ in a shape, an integer or an infinity, or if one holds NaN.
    """
    largest = 0.0
    for pair in zip(tensors_in(expected), tensors_in(found), strict=True):
        first, second = (x.detach().cpu() for x in pair)
        if first.equal(second.to(first.dtype)):
            continue
        if first.shape != second.shape or not first.is_floating_point():
            return math.inf
        gap = (first - second).abs()[first != second].max()
        share = gap / first.nan_to_num(0.0, 0.0, 0.0).abs().max().clamp(min=1)
        largest = max(largest, math.inf if share.isnan() else float(share))
    return largest
