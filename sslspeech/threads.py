"""One thread count for torch and for the compiled kernels."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba
import torch

T = TypeVar("T")
R = TypeVar("R")


def map_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply a function that spends its time outside the GIL, on torch's number of threads."""
    threads = torch.get_num_threads()
    return list(
        _pool(threads, os.getpid()).map(function, items) if threads > 1 else map(function, items)
    )


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    ready = threading.Barrier(threads + 1)

    def work_alone() -> None:
        torch.get_num_threads()  # Starts torch in this thread, which would undo the next line.
        torch.set_num_threads(1)
        ready.wait()

    pool = ThreadPoolExecutor(threads)
    for _ in range(threads):
        pool.submit(work_alone)
    ready.wait()
    torch.set_num_threads(threads)  # The workers also changed the default of new threads.
    return pool


def kernel_threads() -> int:
    """Give numba as many threads as torch has, and return that number.

    Call this before a parallel kernel. Threads beyond the cores that a process was granted spin
    against each other, which costs an order of magnitude.
    """
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    if numba.get_num_threads() != threads:
        numba.set_num_threads(threads)
    if torch.get_num_threads() != wanted:  # numba's start-up resets the OpenMP that they share.
        torch.set_num_threads(wanted)
    return int(threads)
