"""One thread count for torch and for the compiled kernels."""

import numba
import torch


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
