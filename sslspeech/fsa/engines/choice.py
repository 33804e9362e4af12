"""Choosing between the engines."""

import torch

from sslspeech.errors import InputError
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Engine


def choose_engine(name: str, device: torch.device) -> Engine:
    """`k2`, `builtin`, or `auto`, which takes k2 on CUDA if it imports."""
    if name not in ("auto", "k2", "builtin"):
        raise InputError(f"engine must be auto, k2 or builtin, not {name!r}")
    engine: Engine = BuiltinEngine()
    if name == "k2" or (name == "auto" and device.type == "cuda"):
        try:
            from sslspeech.fsa.engines.k2_engine import K2Engine

            engine = K2Engine()
        except (ImportError, OSError) as error:
            if name == "k2":
                raise InputError(
                    f"k2 does not import ({error}); `sslspeech doctor` says which build to "
                    "install, and the builtin engine needs none"
                ) from None
    return engine
