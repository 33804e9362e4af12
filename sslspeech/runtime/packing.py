"""The state of training as two byte arrays, from which nothing but marked records is rebuilt."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

C = TypeVar("C", bound=type)

_records: dict[str, type] = {}


def record(name: str) -> Callable[[C], C]:
    """Let `unpack` rebuild a class. Checkpoints know it by `name`, so that must never change."""

    def register(kind: C) -> C:
        _records[name] = kind
        return kind

    return register


def pack(value: Any) -> dict[str, Tensor]:
    """`tree` is JSON, in which each array says where it lies in `arrays`."""
    names = {kind: name for name, kind in _records.items()}
    content = bytearray(1)  # torch cannot wrap an empty buffer.

    def encode(x: Any) -> Any:
        name = names.get(type(x), type(x).__name__)
        if isinstance(x, Enum):
            return {name: [x.value]}
        if isinstance(x, np.generic):
            return x.item()
        if x is None or isinstance(x, str | int | float):
            return x
        if isinstance(x, Tensor):
            return {"tensor": [encode(x.detach().cpu().numpy())]}
        if isinstance(x, np.ndarray):
            content.extend(x.tobytes())
            return {"array": [x.dtype.str, x.shape, len(content) - x.nbytes]}
        if isinstance(x, Mapping):
            return {"dict": [[encode(key), encode(part)] for key, part in x.items()]}
        parts = [getattr(x, f.name) for f in fields(x) if f.compare] if is_dataclass(x) else x
        return list(map(encode, x)) if type(x) is list else {name: [*map(encode, parts)]}

    named = {"tree": bytearray(json.dumps(encode(value)), "ascii"), "arrays": content}
    return {name: torch.frombuffer(x, dtype=torch.uint8) for name, x in named.items()}


def unpack(packed: Mapping[str, Tensor]) -> Any:
    """The inverse of `pack`. It makes no class but those marked as a `record`."""
    content = packed["arrays"].numpy()
    builders: dict[str, Any] = {
        "array": lambda kind, shape, start: (
            np.frombuffer(content, kind, int(np.prod(shape)), start).reshape(shape).copy()
        ),
        "tensor": torch.from_numpy,
        "dict": lambda *pairs: dict(pairs),
        "tuple": lambda *parts: parts,
        **_records,
    }

    def decode(node: dict[str, list[Any]]) -> Any:
        ((kind, parts),) = node.items()
        return builders[kind](*parts)

    return json.loads(packed["tree"].numpy().tobytes(), object_hook=decode)


def digest(value: Any) -> str:
    """Equal for equal values."""
    found = hashlib.sha256()
    for part in pack(value).values():
        found.update(part.numpy().data)
    return found.hexdigest()[:32]
