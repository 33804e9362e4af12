"""Tables of features and labels, from text, spreadsheets and NumPy files."""

import logging
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from sslspeech.data.tables.cells import Row, filled_width, read_grid
from sslspeech.data.tables.labels import clean_labels
from sslspeech.data.tables.layout import (
    Columns,
    TableOptions,
    find_header,
    prediction_columns,
    training_columns,
)
from sslspeech.data.tables.numbers import detect_decimal, is_number, parse_number
from sslspeech.data.text import require_small_enough
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

HEAD_ROWS = 500
CHUNK_ROWS = 4096
FEATURE_ARRAYS = ("x", "features", "data")
LABEL_ARRAYS = ("y", "labels", "label", "target", "class")


@dataclass(frozen=True)
class FeatureTable:
    """A table's rows, in order.

    Attributes:
        features: [N, D], finite.
        labels: None for an unlabeled row, and for every row when reading to predict.
        ids: From the id column, else row numbers from 1.
    """

    features: np.ndarray
    labels: list[str | None]
    ids: list[str]
    columns: Columns


def read_table(
    path: Path, options: TableOptions | None = None, trained: Columns | None = None
) -> FeatureTable:
    """Read a table to train on or, given the columns a model was `trained` on, to classify."""
    options = options or TableOptions()
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    is_array = path.suffix.lower() in (".npy", ".npz")
    read = _read_arrays if is_array else _read_cells
    return read(path, options, trained)


def _assign(
    path: Path, names: list[str] | None, width: int, options: TableOptions, trained: Columns | None
) -> Columns:
    if trained is None:
        return training_columns(path, names, width, options)
    return prediction_columns(path, names, width, options, trained)


def _read_cells(path: Path, options: TableOptions, trained: Columns | None) -> FeatureTable:
    grid = read_grid(path, options.encoding)
    head = list(islice(grid.rows, HEAD_ROWS))
    if not head:
        raise InputError(f"{path} is empty")
    names, start = (grid.names, 0) if grid.names else find_header(path, head, options.header)
    head = head[start:]
    if not head:
        raise InputError(f"{path} has a header but no rows of numbers")

    columns = _assign(path, names, _width(head, names, trained), options, trained)
    sample = (row.cells[i] for row in head for i in columns.features if i < len(row.cells))
    decimal = options.decimal or detect_decimal(sample, grid.delimiter)
    if decimal is None:
        raise InputError(
            f"{path}: cannot tell whether the comma in a number such as 1,234 is a decimal mark; "
            "set the decimal option to ',' or '.'"
        )

    rows = _rectangular(path, chain(head, grid.rows), columns, grid.delimiter)
    blocks = []
    labels = []
    ids = []
    while chunk := list(islice(rows, CHUNK_ROWS)):
        blocks.append(_parse_features(path, chunk, columns, decimal))
        labels += ["" if columns.label is None else row.cells[columns.label] for row in chunk]
        ids += ["" if columns.id is None else row.cells[columns.id].strip() for row in chunk]
    features = np.concatenate(blocks)
    if len(features) > 3 and features[-1].any() and np.allclose(features[-1], features[:-1].sum(0)):
        log.warning("%s: the last row is the sum of the others, yet is read as data", path)
    return FeatureTable(
        features,
        clean_labels(labels, options.unlabeled_marks, path),
        [name or str(number) for number, name in enumerate(ids, 1)],
        columns,
    )


def _width(head: list[Row], names: list[str] | None, trained: Columns | None) -> int:
    """Return the number of columns, not counting delimiters that trail every row."""
    if names:
        return len(names)
    lengths = sorted(len(row.cells) for row in head)
    filled = [filled_width(row.cells) for row in head]
    usual = lengths[len(lengths) // 2]
    # A few labeled rows may be one wider than the rest, or come only after the head.
    width = max((count for count in filled if count <= usual + 1), default=usual)
    all_blank = trained is None and len(head) >= HEAD_ROWS - 1 and usual == width + 1
    last = [row.cells[width - 1] for row in head if len(row.cells) >= width]
    measured = all(map(is_number, last)) and len(set(last)) > len(head) // 4
    return width + 1 if all_blank and measured else width


def _rectangular(
    path: Path, rows: Iterator[Row], columns: Columns, delimiter: str | None
) -> Iterator[Row]:
    """Pad rows that leave out only a last, optional cell; refuse other ragged rows."""
    short_lines = []
    last_is_optional = columns.width - 1 not in columns.features
    for line, cells in rows:
        missing = columns.width - len(cells)
        if missing > 0 and delimiter is None:
            cells += [""] * missing
        elif missing == 1 and last_is_optional:
            short_lines.append(line)
            cells.append("")
        elif missing > 0 or (missing < 0 and filled_width(cells) > columns.width):
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} cell(s), "
                f"but the table has {columns.width} columns"
            )
        yield Row(line, cells)
    if short_lines and columns.label is not None:
        log.warning("%s: line %s has no last cell; read as blank", path, name_some(short_lines))


def _parse_features(path: Path, rows: list[Row], columns: Columns, decimal: str) -> np.ndarray:
    cells = [row.cells[i] for row in rows for i in columns.features]
    joined = "\0".join(cells)
    try:
        if "_" in joined or (decimal == "," and "." in joined):  # float() would misread these.
            raise ValueError
        values = np.array(joined.replace(decimal, ".").split("\0"), dtype=np.float64)
    except ValueError:
        values = np.array([parse_number(cell, decimal) for cell in cells])
    values = values.reshape(len(rows), -1)
    for row, feature in np.argwhere(~np.isfinite(values))[:1]:
        index = columns.features[feature]
        cell = rows[row].cells[index].strip()
        if is_number(cell) and np.isnan(values[row, feature]):
            problem = f"{cell!r} does not use the table's decimal mark, {decimal!r}"
        else:
            problem = f"{cell!r} is not a finite number" if cell else "the cell is empty"
            if not np.isfinite(values[:, feature]).any() and len(rows) > 1:
                problem += "; if this column is not a feature, add it to data.ignore_columns"
        raise InputError(f"{path}, line {rows[row].line}, {columns.describe(index)}: {problem}")
    return values


def _read_arrays(path: Path, options: TableOptions, trained: Columns | None) -> FeatureTable:
    values, given_labels = _load_arrays(path)
    names = list(values.dtype.names) if values.dtype.names else None
    if values.ndim != (1 if names else 2) or not len(values):
        raise InputError(f"{path} must hold rows of features, not an array of {values.shape}")
    width = len(names) if names else values.shape[1]
    if given_labels is not None and trained is None:
        columns = _assign(path, None, width + 1, replace(options, label_column=width), None)
    else:
        columns = _assign(path, names, width, options, trained)

    def column(index: int) -> np.ndarray:
        return values[names[index]] if names else values[:, index]

    try:
        dtype = np.float32 if values.dtype == np.float32 else np.float64
        features = np.stack([column(i).astype(dtype) for i in columns.features], axis=1)
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: the features are not all numbers ({error})") from None
    for row, feature in np.argwhere(~np.isfinite(features))[:1]:
        where = f"row {row + 1}, {columns.describe(columns.features[feature])}"
        raise InputError(f"{path}, {where}: {features[row, feature]} is not a finite number")

    labels: list[str | None] = [None] * len(features)
    if columns.label is not None:
        label_array = column(columns.label) if given_labels is None else given_labels
        cells = label_array.astype(str).ravel().tolist()
        if len(cells) != len(features):
            raise InputError(f"{path} has {len(features)} rows but {len(cells)} labels")
        # An array has no blanks, so -1 means unlabeled, unless the classes are -1 and +1.
        are_signs = set(cells) - {"nan"} in ({"-1", "1"}, {"-1.0", "1.0"})
        marks = list(options.unlabeled_marks)
        if not are_signs:
            marks.append("-1")
        labels = clean_labels(cells, marks, path)
    ids = np.arange(1, len(features) + 1) if columns.id is None else column(columns.id)
    return FeatureTable(features, labels, ids.astype(str).tolist(), columns)


def _load_arrays(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the array of rows and, if the file keeps them apart, the labels."""
    require_small_enough(path)
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded, None
        with loaded:
            arrays = {name.lower(): loaded[name] for name in loaded.files}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as NumPy arrays without pickles: {error}") from None
    labels = next((arrays.pop(name) for name in (*LABEL_ARRAYS, "arr_1") if name in arrays), None)
    rows = [arrays[name] for name in FEATURE_ARRAYS if name in arrays] or list(arrays.values())
    if len(rows) != 1:
        raise InputError(f"{path} should hold the arrays X and y, not {name_some(loaded.files)}")
    return rows[0], labels
