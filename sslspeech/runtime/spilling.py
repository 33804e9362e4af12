"""A dictionary that moves its values to disk once they would take too much memory."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any, TypeVar

from sslspeech.runtime.cache import cache_folder

T = TypeVar("T")

RESIDENT_BYTES = 1 << 26


class _Place(int):
    """A value's offset in the file, above 32 bits of its size."""

    __slots__ = ()


class SpillingDict(Mapping[str, T]):
    """Values by name. Past `RESIDENT_BYTES` they go to a nameless file in the cache folder.

    No other process can open that file, and it ends with this one, however that ends. If the disk
    is full or read-only, values stay in memory. A forked process may read it, and adds to memory.
    """

    def __init__(self, items: Iterable[tuple[str, T]] = ()) -> None:
        self._values: dict[str, T | _Place] = {}
        self._file: IO[bytes] | None = None
        self._bytes, self._end, self._lock = 0, 0, threading.Lock()
        self._process = os.getpid()
        for name, value in items:
            self[name] = value

    def __setitem__(self, name: str, value: T) -> None:
        content, self._values[name] = pickle.dumps(value, pickle.HIGHEST_PROTOCOL), value
        self._bytes += len(content)
        if self._bytes > RESIDENT_BYTES and os.getpid() == self._process:
            with suppress(OSError), self._lock:
                if self._file_at(self._end).write(content) == len(content):
                    self._values[name] = _Place(self._end << 32 | len(content))
                    self._end += len(content)

    def __getitem__(self, name: str) -> T:
        place = self._values[name]
        if not isinstance(place, _Place):
            return place
        value: T = pickle.loads(self._read(place >> 32, place & 0xFFFFFFFF))
        return value

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def _read(self, position: int, size: int) -> bytes:
        if self._file and os.getpid() != self._process:  # It shares its parent's place in the file.
            return os.pread(self._file.fileno(), size, position)
        with self._lock:
            return self._file_at(position).read(size)

    def _file_at(self, position: int) -> IO[bytes]:
        if self._file is None:
            cache_folder().mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=cache_folder(), buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(position)
        return self._file


class LazyValues(Sequence[T]):
    """The values of these names, each looked up only when it is reached."""

    def __init__(self, values: Mapping[str, T], names: Iterable[str]) -> None:
        self._values, self._names = values, list(names)

    def __getitem__(self, index: Any) -> Any:
        names = self._names[index]
        return LazyValues(self._values, names) if isinstance(index, slice) else self._values[names]

    def __len__(self) -> int:
        return len(self._names)
