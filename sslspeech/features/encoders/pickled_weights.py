"""Reading a `pytorch_model.bin` without running any code that it names.

Below torch 2.6, `torch.load` is unsafe even with `weights_only`, so transformers refuses these.
"""

import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

DTYPES = {
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "DoubleStorage": torch.float64,
    "LongStorage": torch.int64,
}
HEADER_PICKLES = 3  # In the format before torch 1.6: a magic number, a version, and the system.


class _View(NamedTuple):
    """A tensor, as a place in the storage that has this key."""

    key: str
    offset: int
    size: tuple[int, ...]
    stride: tuple[int, ...]


class _WeightsUnpickler(pickle.Unpickler):
    """Builds only dictionaries and `_View`s, and notes each storage's type."""

    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__(stream)
        self.dtypes: dict[str, torch.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        allowed: dict[tuple[str, str], Any] = {
            ("collections", "OrderedDict"): OrderedDict,
            ("torch._utils", "_rebuild_tensor_v2"): lambda *parts: _View(*parts[:4]),
            ("torch._utils", "_rebuild_parameter"): lambda view, *_: view,
            **{("torch", storage): dtype for storage, dtype in DTYPES.items()},
        }
        if (module, name) not in allowed:
            raise pickle.UnpicklingError(f"its weights name {module}.{name}, which is no tensor")
        return allowed[module, name]

    def persistent_load(self, stored: Any) -> str:
        _, dtype, key, *_ = stored
        self.dtypes[key] = dtype
        return str(key)


def read_pickled_weights(path: Path) -> dict[str, Tensor]:
    """Return the state dict in a file of `torch.save`, in either of its formats."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            top = archive.namelist()[0].partition("/")[0]
            unpickler = _WeightsUnpickler(archive.open(f"{top}/data.pkl"))
            views = unpickler.load()
            contents = {key: archive.read(f"{top}/data/{key}") for key in unpickler.dtypes}
    else:
        with path.open("rb") as stream:
            for _ in range(HEADER_PICKLES):
                _WeightsUnpickler(stream).load()
            unpickler = _WeightsUnpickler(stream)
            views, contents = unpickler.load(), {}
            for key in _WeightsUnpickler(stream).load():
                count = int.from_bytes(stream.read(8), "little")
                contents[key] = stream.read(count * unpickler.dtypes[key].itemsize)
    storages = {
        key: torch.frombuffer(bytearray(contents.pop(key)), dtype=dtype)
        for key, dtype in unpickler.dtypes.items()
    }
    return {
        name: storages[view.key].as_strided(view.size, view.stride, view.offset)
        for name, view in views.items()
    }
