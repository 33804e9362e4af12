"""The state of training as two byte arrays, from which nothing but marked records is rebuilt."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

C = TypeVar("C", bound=type)

Sink = Callable[[bytes], object]

_records: dict[str, type] = {}


def record(name: str) -> Callable[[C], C]:
    """Let `unpack` rebuild a class. Checkpoints know it by `name`, so that must never change."""

    def register(kind: C) -> C:
        _records[name] = kind
        return kind

    return register


class _Writer:
    """Hands on a value's JSON and its arrays' bytes piece by piece, so neither need be held.

    Args:
        compact: A record that is a mapping too is written as the record.
    """

    def __init__(self, text: Sink, content: Sink, compact: bool) -> None:
        self._text, self._content, self._compact, self._end = text, content, compact, 1
        self._names = {kind: name for name, kind in _records.items()}
        content(bytes(1))  # torch cannot wrap an empty buffer.

    def write(self, x: Any) -> None:
        name = self._names.get(type(x), type(x).__name__)
        if isinstance(x, Enum):
            self._node(name, [x.value])
        elif x is None or isinstance(x, str | int | float | np.generic):
            self._text(json.dumps(x.item() if isinstance(x, np.generic) else x).encode())
        elif isinstance(x, Tensor):
            self._node("tensor", [x.detach().cpu().numpy()])
        elif isinstance(x, np.ndarray):
            self._stored({"array": [x.dtype.str, x.shape, self._end]}, x.tobytes())
        elif isinstance(x, bytes):
            self._stored({"slice": [self._end, len(x)]}, x)
        elif isinstance(x, Mapping) and not (self._compact and is_dataclass(x)):
            self._node("dict", map(list, x.items()))
        elif is_dataclass(x):
            self._node(name, (getattr(x, f.name) for f in fields(x) if f.compare))
        elif type(x) is list:
            self._list(x)
        else:
            self._node(name, x)

    def _stored(self, node: dict[str, Any], content: bytes) -> None:
        self._text(json.dumps(node).encode())
        self._content(content)
        self._end += len(content)

    def _node(self, name: str, parts: Iterable[Any]) -> None:
        self._text(f'{{"{name}": '.encode())
        self._list(parts)
        self._text(b"}")

    def _list(self, parts: Iterable[Any]) -> None:
        self._text(b"[")
        for index, part in enumerate(parts):
            self._text(b", " if index else b"")
            self.write(part)
        self._text(b"]")


def pack(value: Any) -> dict[str, Tensor]:
    """`tree` is JSON, in which each array says where it lies in `arrays`."""
    named = {"tree": bytearray(), "arrays": bytearray()}
    _Writer(named["tree"].extend, named["arrays"].extend, compact=True).write(value)
    return {name: torch.frombuffer(x, dtype=torch.uint8) for name, x in named.items()}


def unpack(packed: Mapping[str, Tensor]) -> Any:
    """The inverse of `pack`. It makes no class but those marked as a `record`."""
    content = packed["arrays"].numpy()
    builders: dict[str, Any] = {
        "array": lambda kind, shape, start: (
            np.frombuffer(content, kind, int(np.prod(shape)), start).reshape(shape).copy()
        ),
        "slice": lambda start, size: content[start : start + size].tobytes(),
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
    _Writer(found.update, len, compact=False).write(value)  # The JSON, and then the arrays.
    _Writer(len, found.update, compact=False).write(value)
    return found.hexdigest()[:32]
