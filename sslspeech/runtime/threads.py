"""One thread count for torch and for the compiled kernels."""

import importlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_LIMITING = threading.Lock()


def map_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply a function that spends its time outside the GIL, on torch's number of threads."""
    if (threads := torch.get_num_threads()) == 1:
        return list(map(function, items))
    listed, results, errors = list(items), dict[int, R](), dict[int, Exception]()
    # Neighbours often fill the same new page of memory, where they would wait for each other.
    waiting = deque(sorted(range(len(listed)), key=lambda i: i % -(-len(listed) // threads)))

    def work() -> None:
        with suppress(IndexError):
            while True:
                index = waiting.popleft()
                try:
                    results[index] = function(listed[index])
                except Exception as error:
                    errors[index] = error

    with one_blas_thread():
        try:
            for worker in [_pool(threads, os.getpid()).submit(work) for _ in range(threads)]:
                worker.result()
        finally:
            waiting.clear()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(listed))]


@contextmanager
def one_thread() -> Iterator[None]:
    """For a long series of small operations, which more threads would only slow down."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would spin against the pool's. Only the outermost caller limits them."""
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _blas(len(sys.modules)).limit(limits=1):
            yield
    finally:
        _LIMITING.release()


@lru_cache(maxsize=1)
def _blas(imported: int) -> ThreadpoolController:
    """Keyed by the number of modules, because an import may load another BLAS, as faiss's does."""
    importlib.import_module("scipy.linalg")  # It brings the BLAS that compiled kernels call.
    return ThreadpoolController().select(internal_api="openblas")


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
