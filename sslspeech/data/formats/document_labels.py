"""Labels of whole documents: a table `id,label`, or the coffee corpus's JSON."""

import json
import logging
from collections.abc import Collection
from pathlib import Path

from sslspeech.data.audio import is_audio
from sslspeech.data.tables.cells import filled_width, read_grid
from sslspeech.data.tables.labels import UNLABELED_MARKS, clean_name
from sslspeech.data.text import read_text
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

ID_NAMES = ("id", "audio", "file", "filename", "file_name", "path", "recording", "utterance")
LABEL_NAMES = ("label", "topic", "class", "category", "target")


def read_document_labels(
    path: Path, ids: Collection[str], encoding: str | None = None, slot: str | None = None
) -> dict[str, str]:
    """Read the label of each of `ids` that has one. A row may name a document by its audio file."""
    rows = _slot_rows(path, slot, encoding) if slot else _table_rows(path, ids, encoding)
    labels: dict[str, str] = {}
    unknown = []
    for where, given, label in rows:
        name = _known_as(given, ids)
        if name is None:
            unknown.append(given)
        elif label not in ("", *UNLABELED_MARKS) and labels.setdefault(name, label) != label:
            raise InputError(f"{where}: {given} is labeled both {labels[name]!r} and {label!r}")
    if not labels and unknown:
        named = f"it names {name_some(unknown)}, and the ids are {name_some(sorted(ids))}"
        raise InputError(f"{path} labels none of the audio: {named}")
    if not labels:
        raise InputError(f"{path} has no row with both an id and a label")
    if unknown:
        log.warning("%s: %d id(s) have no usable audio: %s", path, len(unknown), name_some(unknown))
    return labels


def _known_as(given: str, ids: Collection[str]) -> str | None:
    path = Path(given.replace("\\", "/") or "?")
    bare = path.with_suffix("") if is_audio(path) else path
    forms = (given, given.removeprefix("'"), bare.as_posix(), bare.name)
    return next((form for form in forms if form in ids), None)


def _table_rows(
    path: Path, ids: Collection[str], encoding: str | None
) -> list[tuple[str, str, str]]:
    grid = read_grid(path, encoding, ID_NAMES)
    rows = [(line, list(map(clean_name, cells))) for line, cells in grid.rows]
    id_column, label_column = 0, 1
    width = 2
    for index, (_, cells) in enumerate(rows):
        if any(_known_as(cell, ids) for cell in cells):
            break
        names = [cell.lower() for cell in cells]
        positions = [
            next((names.index(x) for x in known if x in names), -1)
            for known in (ID_NAMES, LABEL_NAMES)
        ]
        if min(positions) >= 0 or (max(positions) >= 0 and filled_width(cells) == 2):
            id_column, label_column = positions
            # Of two columns, the one without a known name is the other.
            if id_column < 0:
                id_column = 1 - label_column
            elif label_column < 0:
                label_column = 1 - id_column
            rows = rows[index + 1 :]
            width = filled_width(cells)
            break
    for line, cells in rows:
        if filled_width(cells) > width:
            raise InputError(
                f"{path}, line {line}: expected the columns `id,label`; is a delimiter unquoted?"
            )
        cells += [""] * width
    return [(f"{path}, line {line}", cells[id_column], cells[label_column]) for line, cells in rows]


def _slot_rows(path: Path, slot: str, encoding: str | None) -> list[tuple[str, str, str]]:
    try:
        orders = json.loads(read_text(path, encoding)).items()
        return [
            (str(path), name, clean_name(order["slots"].get(slot, ""))) for name, order in orders
        ]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} does not hold JSON with `slots` for each recording") from None
