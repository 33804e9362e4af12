"""A CUDA device that is simulated on the CPU, with values, so that whole experiments run on it.

Memory is marked as being on the device. Mixing it with the host's is an error, as on a GPU, and
each time that the host would wait for the device is counted by the line that made it.
"""

import os
import sys
from collections import Counter
from contextlib import contextmanager
from unittest.mock import Mock, patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from sslspeech.features import device_batches
from sslspeech.runtime import fused, ranks

CUDA = torch.device("cuda:0")
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "unique"}
READS |= {"bincount", "masked_select", "linalg_inv", "linalg_eigh", "linalg_cholesky"}
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}


def on_device(tensor):
    return getattr(tensor.untyped_storage(), "simulated", False)


def tensors(value):
    return [x for x in tree_leaves(value) if isinstance(x, torch.Tensor)]


def marked(value):
    for tensor in tensors(value):
        tensor.untyped_storage().simulated = True
    return value


class SimulatedCuda(TorchFunctionMode):
    """`reads` counts the host's reads, and `uploads` the copies to the device that block it.

    `busy` says whether the call in progress is one that the device would carry out.
    """

    def __init__(self):
        super().__init__()
        self.reads, self.uploads, self.busy = Counter(), Counter(), False

    def __torch_function__(self, function, _, arguments=(), options=None):
        name, options = function.__name__, dict(options or {})
        if name == "__get__" and function.__self__.__name__ == "device":
            return CUDA if on_device(arguments[0]) else function(*arguments)
        if name in ("to", "cpu"):
            return self._moved(*arguments, *(["cpu"] if name == "cpu" else []), **options)
        given = tensors((arguments, options))
        there, wanted = any(map(on_device, given)), options.get("device")
        if there:
            self._check(name, arguments, given)
        if wanted is not None:
            there, options["device"] = torch.device(wanted).type == "cuda", "cpu"
        if there and (name == "new_tensor" or (name in ("tensor", "as_tensor") and wanted)):
            self._count(self.uploads)
        return self._called(there, function, *arguments, **options)

    def _called(self, there, function, *arguments, **options):
        self.busy = there
        try:
            result = function(*arguments, **options)
        finally:
            self.busy = False
        return marked(result) if there else result

    def _check(self, name, arguments, given):
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor on the device has no NumPy array")
        if name in ("__getitem__", "__setitem__"):  # Indices may be on the host.
            indices = tensors(arguments[1])
            given = [arguments[0], *tensors(arguments[2:]), *filter(on_device, indices)]
            if not indices and name == "__setitem__":
                return
            if on_device(arguments[0]) and not all(map(on_device, indices)):
                self._count(self.uploads)
            if any(index.dtype == torch.bool for index in indices):
                self._count(self.reads)
        if name not in MAY_MIX and any(x.dim() and not on_device(x) for x in given):
            raise RuntimeError(f"{name} got tensors on two devices")
        if name in READS:
            self._count(self.reads)

    def _moved(self, tensor, *arguments, **options):
        if arguments and isinstance(arguments[0], torch.Tensor):
            there, dtype, non_blocking = on_device(arguments[0]), arguments[0].dtype, False
        else:
            device, dtype, non_blocking, _ = torch._C._nn._parse_to(*arguments, **options)
            there = on_device(tensor) if device is None else device.type == "cuda"
        if on_device(tensor) and not there:
            self._count(self.reads)
        if there and not on_device(tensor) and not non_blocking:
            self._count(self.uploads)
        return self._called(
            there, tensor.to, dtype or tensor.dtype, copy=there != on_device(tensor)
        )

    def _count(self, counter):
        frame = sys._getframe()
        while frame and "sslspeech" not in frame.f_globals["__name__"]:
            frame = frame.f_back
        if frame:
            counter[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1


@contextmanager
def simulated_cuda(triton=False, memory=0):
    """Trainers made within take the device. There is one thread: others would escape it.

    With `triton` the fused kernels are chosen, which only Triton's interpreter can run here.
    Batches are joined only as far as its `memory`, in bytes, allows.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            patch("lightning.pytorch.accelerators.CPUAccelerator.setup_device"),
            patch("torch.cuda.get_rng_state", lambda _: torch.get_rng_state()),
            patch("torch.cuda.set_rng_state", lambda state, _: torch.set_rng_state(state)),
            patch("torch.cuda.get_device_properties", lambda _: Mock(total_memory=memory)),
            patch("torch.cuda.get_device_capability", lambda _: (8, 0)),
            patch.dict(device_batches._limits, clear=True),
            patch.dict(os.environ, {fused.SWITCH: str(int(triton))}),
            ranks._as_part_of(ranks.World(device=CUDA)),
            SimulatedCuda() as mode,
        ):
            yield mode
    finally:
        torch.set_num_threads(threads)
