"""Checks of the tensors that users give to the modules and the losses."""

import math

import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.runtime.devices import send


def require_tensors(**arguments: object) -> None:
    """Raise an `InputError` that names the first argument which is not a tensor."""
    for name, value in arguments.items():
        if not isinstance(value, Tensor):
            kind = type(value).__name__
            raise InputError(f"{name} must be a tensor, not {kind}; use torch.as_tensor({name})")


def with_nan(totals: Tensor, batch: Tensor, lengths: Tensor) -> Tensor:
    """Return `totals` [B], with NaN for each utterance of a batch [B, T, ...] that holds one.

    The kernels would take such a frame for one that no path can pass. Padding does not count.
    """
    is_inside = send(torch.arange(batch.shape[1]) < lengths.cpu()[:, None], batch.device)
    has_nan = (batch.detach().sum(2).isnan() & is_inside).any(1)
    return totals + torch.zeros_like(totals).masked_fill(has_nan, math.nan)
