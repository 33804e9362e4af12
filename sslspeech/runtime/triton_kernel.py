"""Declaring and launching Triton kernels. Import this only for work on a GPU.

No kernel has an atomic operation, and no two programs write to one place, so a result does not
depend on the order in which they run. Within a program, a barrier stands between a store and any
load of it, because another thread may be the one that loads.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

NO_PATH = tl.constexpr(float("-inf"))
# Tensor cores take three TF32 products, of each factor's high and low bits, for about float32's
# precision. A single one would lose a log-density, which is a small difference of large terms.
PRECISION = tl.constexpr("tf32x3")


class Kernel:
    """A decorator like `triton.jit`, for a function of contiguous tensors and of `int` sizes.

    It is compiled once for all sizes, so the code that passed the first check is the code that runs
    afterwards. It does rely on its tensors' alignment, without which no load could be vectorized.
    A view that starts off that alignment gets a slower version of its own.
    """

    def __init__(self, function: Callable[..., None], warps: int = 4) -> None:
        # With more stages, the compiler may start a loop's loads an iteration early.
        self.options = {"num_warps": warps, "num_stages": 1}
        parameters = inspect.signature(function).parameters
        self.parameters = list(parameters)
        sizes = [name for name, parameter in parameters.items() if parameter.annotation is int]
        self.function: Any = triton.jit(function, do_not_specialize=sizes)

    def __call__(self, grid: tuple[int, ...], first: Tensor, *others: Tensor | int) -> None:
        """Start a program for each cell of `grid`, on the tensors' device, and do not wait."""
        if all(grid):
            with torch.cuda.device_of(first):
                self.function[grid](first, *others, **self.options)


def wide_kernel(function: Callable[..., None]) -> Kernel:
    """Declare a `Kernel` of twice as many threads, whose tiles would otherwise spill registers."""
    return Kernel(function, warps=8)


def blocks(count: int, size: tl.constexpr) -> int:
    """How many blocks of `size` cover `count` items."""
    return -(-count // int(size.value))
