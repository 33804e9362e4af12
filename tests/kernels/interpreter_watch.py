"""Finding in Triton's interpreter the faults that would show only on a GPU.

The interpreter runs one program at a time, and each as a single thread. So this follows every
address, and assumes the worst: that any thread of a program may make any of its loads and stores.
"""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import torch
from triton.runtime import interpreter

from sslspeech.runtime.triton_kernel import Kernel

NEVER = -1


class Hazard(AssertionError):
    pass


class Memory:
    """For each element of a tensor, the period between barriers of its last load and store."""

    def __init__(self, tensor):
        if not tensor.is_contiguous():
            raise Hazard("a tensor is not contiguous")
        self.start, self.step = tensor.data_ptr(), tensor.element_size()
        self.end = self.start + tensor.numel() * self.step
        self.first_load, self.last_load, self.stored = np.full((3, tensor.numel()), NEVER)


class Launch:
    def __init__(self, arguments):
        self.memories = [Memory(x) for x in arguments if isinstance(x, torch.Tensor)]
        self.period = self.first_period = 0

    def barrier(self):
        self.period += 1

    def next_program(self):
        self.barrier()
        self.first_period = self.period

    def access(self, addresses, storing):
        if not len(addresses):
            return
        low, high = int(addresses.min()), int(addresses.max())
        memory = next((x for x in self.memories if x.start <= low and high < x.end), None)
        if memory is None:
            raise Hazard("an address is outside the kernel's tensors")
        cells = (addresses.astype(np.int64) - memory.start) // memory.step
        before = [memory.stored[cells]]
        if storing:
            before += [memory.first_load[cells], memory.last_load[cells]]
            if len(np.unique(cells)) < len(cells):
                raise Hazard("two threads store to one place")
        periods = np.concatenate(before)
        if ((periods != NEVER) & (periods < self.first_period)).any():
            raise Hazard("two programs race")
        if (periods == self.period).any():
            raise Hazard("a barrier is missing")
        if storing:
            memory.stored[cells] = self.period
        else:
            memory.last_load[cells] = self.period
            memory.first_load[cells[memory.first_load[cells] == NEVER]] = self.period


@contextmanager
def watched():
    """Raise `Hazard` from any kernel that races or strays. New memory holds NaN, not zeros."""
    builder, launches = interpreter.interpreter_builder, []
    start, load, store = Kernel.__call__, builder.create_masked_load, builder.create_masked_store
    choose_program, patch_language = builder.set_grid_idx, interpreter._patch_lang
    patched = set()

    def started(kernel, grid, *arguments):
        with torch._C.DisableTorchFunction(), np.errstate(divide="ignore"):
            launches[:] = [Launch(arguments)]
            patched.clear()
            start(kernel, grid, *arguments)

    def chosen(*index):
        launches[0].next_program()
        choose_program(*index)

    def follow(pointers, mask, storing):
        addresses, taken = np.broadcast_arrays(pointers.data, mask.data.astype(bool))
        launches[0].access(addresses[taken], storing)

    def loaded(pointers, mask, *rest):
        follow(pointers, mask, storing=False)
        return load(pointers, mask, *rest)

    def stored(pointers, values, mask, *rest):
        follow(pointers, mask, storing=True)
        return store(pointers, values, mask, *rest)

    def patched_once(function):  # Triton does it at every call, which takes most of the time.
        if function not in patched:
            patched.add(function)
            return patch_language(function)
        return None

    deterministic = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)  # For its filling of `torch.empty`.
    try:
        with (
            patch.object(Kernel, "__call__", started),
            patch.object(interpreter, "_patch_lang", patched_once),
            patch.multiple(
                builder,
                create_masked_load=loaded,
                create_masked_store=stored,
                create_barrier=lambda: launches[0].barrier(),
                set_grid_idx=chosen,
            ),
        ):
            yield
    finally:
        torch.use_deterministic_algorithms(deterministic)
