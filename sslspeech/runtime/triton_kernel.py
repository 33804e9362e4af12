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
# With more stages, the compiler may start a loop's loads an iteration early.
OPTIONS = {"num_warps": 4, "num_stages": 1}


class Kernel:
    """A decorator like `triton.jit`, for a function of contiguous tensors and of `int` sizes.

    It is compiled once for all sizes and alignments, so the code that passed the first check is
    the code that runs afterwards.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.parameters = list(inspect.signature(function).parameters)
        self.function: Any = triton.jit(function, do_not_specialize=self.parameters)

    def __call__(self, grid: tuple[int, ...], first: Tensor, *others: Tensor | int) -> None:
        """Start a program for each cell of `grid`, on the tensors' device, and do not wait."""
        if all(grid):
            with torch.cuda.device_of(first):
                self.function[grid](first, *others, **OPTIONS)


def blocks(count: int, size: tl.constexpr) -> int:
    """How many blocks of `size` cover `count` items."""
    return -(-count // int(size.value))
