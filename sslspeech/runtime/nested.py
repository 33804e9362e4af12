"""Reaching the tensors inside dataclasses, tuples, lists and dicts."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """A copy of `value`, with `function` applied to each tensor in a fixed order."""
    if isinstance(value, Tensor):
        return function(value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {x.name: map_tensors(function, getattr(value, x.name)) for x in fields(value)}
        return replace(value, **parts)
    if isinstance(value, dict):
        return {key: map_tensors(function, part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        build = getattr(value, "_make", type(value))
        return build(map_tensors(function, part) for part in value)
    return value


def tensors_in(value: Any) -> list[Tensor]:
    """In the order of `map_tensors`."""
    found: list[Tensor] = []
    map_tensors(found.append, value)
    return found
