"""Importing Lightning without transformers, which would add 1.5 s to every run's start.

Lightning imports torchmetrics, and that imports transformers for text metrics whenever it is
installed. So torchmetrics is given stand-ins, which import the real classes if they are ever used.
No order of plain imports avoids that cost, and torchmetrics has no switch for it.
"""

import importlib
import sys
from types import ModuleType
from typing import Any


class _DeferredClass:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(getattr(importlib.import_module("transformers"), self._name), attribute)


class _DeferredTransformers(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _DeferredClass(name)


def import_torchmetrics() -> None:
    """Call this before Lightning is imported."""
    if "transformers" not in sys.modules:
        sys.modules["transformers"] = _DeferredTransformers("transformers")
        try:
            importlib.import_module("torchmetrics")
        finally:
            del sys.modules["transformers"]
