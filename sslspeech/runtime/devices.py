"""Choosing the device to compute on, and sending arrays to it."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError

CPU = torch.device("cpu")


def choose_device(name: str) -> torch.device:
    """`cpu`, `cuda`, `cuda:N`, or `auto`, which never takes Apple's MPS: that has no float64."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdecimal():
        raise InputError(f"the device must be cpu, cuda or auto, not {name!r}")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"torch finds no CUDA device {index}".strip() + "; see `sslspeech doctor`")
    return torch.device(name)


def send(values: Tensor | np.ndarray, device: torch.device | str) -> Tensor:
    """`values` on `device`. Unlike `Tensor.to`, this does not wait for a GPU's earlier work."""
    tensor = torch.as_tensor(values)
    uploading = tensor.device.type == "cpu" and torch.device(device).type == "cuda"
    if uploading and torch.cuda.is_initialized():
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=uploading)


def fetch(tensor: Tensor) -> Callable[[], Tensor]:
    """Begin to copy a tensor to the host, and return a function that waits for that copy.

    It does not wait for work that the GPU has been given since.
    """
    if tensor.device.type != "cuda" or not torch.cuda.is_initialized():
        return cache(tensor.cpu)
    copy = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True)
    copy.copy_(tensor, non_blocking=True)
    copied = torch.cuda.current_stream(tensor.device).record_event()

    def wait() -> Tensor:
        copied.synchronize()
        return copy

    return wait
