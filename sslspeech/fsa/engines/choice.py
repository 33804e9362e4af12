"""Choosing between the engines."""

import torch

from sslspeech.errors import InputError
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Engine


def choose_engine(name: str, device: torch.device) -> Engine:
    """`k2`, `builtin`, or `auto`, which takes k2 on CUDA if it imports and was built for it."""
    if name not in ("auto", "k2", "builtin"):
        raise InputError(f"engine must be auto, k2 or builtin, not {name!r}")
    if name == "builtin" or (name == "auto" and device.type != "cuda"):
        return BuiltinEngine()
    try:
        from sslspeech.fsa.engines.k2_engine import K2Engine
    except (ImportError, OSError) as error:
        fault = f"does not import ({error})"
    else:
        if K2Engine.with_cuda or device.type != "cuda":
            return K2Engine()
        fault = "was built without CUDA"
    if name == "k2":
        raise InputError(
            f"k2 {fault}; `sslspeech doctor` says which build to install, and the builtin engine "
            "needs none"
        )
    return BuiltinEngine()
