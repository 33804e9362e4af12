"""JSON Lines, or a JSON array of objects."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sslspeech.data.text import read_text
from sslspeech.errors import InputError

Record = tuple[str, Mapping[str, Any]]  # Where it stands, and its fields.


def is_json(path: Path) -> bool:
    """Return whether `path` is named like JSON or JSON Lines, gzipped or not."""
    return bool({".json", ".jsonl", ".ndjson"} & {suffix.lower() for suffix in path.suffixes})


def json_records(path: Path, encoding: str | None) -> Iterator[Record]:
    """Yield the objects of a file in order, each with where it stands."""
    text = read_text(path, encoding)
    line = 0
    try:
        if text.lstrip().startswith("["):
            items = [(f"{path}, item {n}", x) for n, x in enumerate(json.loads(text), 1)]
        else:
            items = []
            for line, content in enumerate(text.split("\n")):
                if content.strip():
                    items.append((f"{path}, line {line + 1}", json.loads(content)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {line + error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}, line {line + 1}: a value is too long or too deep") from None
    for where, item in items:
        if not isinstance(item, dict):
            raise InputError(f"{where}: expected an object")
        yield where, item
