"""Where a table's header is, and what each of its columns holds."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sslspeech.data.tables.cells import Row, filled_width
from sslspeech.data.tables.labels import MISSING_VALUES, UNLABELED_MARKS, clean_name
from sslspeech.data.tables.numbers import is_number
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

LABEL_NAMES = ("label", "class", "target")
# A pandas or R index has a blank name, or this one after a round trip.
ID_NAMES = ("id", "", "unnamed: 0")


@dataclass(frozen=True)
class TableOptions:
    """Overrides for what is otherwise detected. Columns are names, or positions from 0.

    Attributes:
        label_column: Else the one named label, class or target, else the last.
        id_column: Else the one named id, or an unnamed first one.
        ignore_columns: Neither features nor labels.
        header: Whether the first row of the table names the columns.
        decimal: `.` or `,`.
        encoding: A Python codec name.
        unlabeled_marks: Labels that, like a blank, mean unlabeled.
    """

    label_column: str | int | None = None
    id_column: str | int | None = None
    ignore_columns: Sequence[str | int] = ()
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    unlabeled_marks: Sequence[str] = UNLABELED_MARKS

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class Columns:
    """The roles of a table's columns, by position. A model keeps those it was trained on.

    Attributes:
        width: The number of columns.
        features: The feature columns, in the model's order.
        names: The names of all columns, if the table has a header.
    """

    width: int
    features: Sequence[int]
    label: int | None = None
    id: int | None = None
    names: Sequence[str] | None = None

    @classmethod
    def of_features(cls, count: int, names: list[str] | None = None) -> "Columns":
        """Return the layout of features that came from no file: in order, and then the label."""
        return cls(count + 1, list(range(count)), count, None, names and [*names, "label"])

    @property
    def feature_names(self) -> list[str] | None:
        """The names of the features, if the table has a header."""
        return None if self.names is None else [self.names[index] for index in self.features]

    def describe(self, index: int) -> str:
        """Return a column's number from 1, and its name if it has one, for a message."""
        name = f" ({self.names[index]!r})" if self.names and self.names[index] else ""
        return f"column {index + 1}{name}"


def find_header(path: Path, head: list[Row], header: bool | None) -> tuple[list[str] | None, int]:
    """Return the column names, if any, and the index in `head` of the first row of data."""
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in head]
    numbers = [sum(map(_is_value, row.cells)) for row in head]
    usual_filled = sorted(filled)[len(filled) // 2]
    usual_numbers = sorted(numbers)[len(numbers) // 2]

    # Above the data, a row is a title unless it is the last wordy one that spans the table.
    start = next((i for i, n in enumerate(numbers) if 2 * n > usual_numbers), len(head) - 1)
    first = [clean_name(cell) for cell in head[start].cells]
    least_filled = max(min(usual_filled, 2), usual_numbers - 1)
    spanning = [i for i in range(start) if filled[i] >= least_filled]
    if _names_columns(first, head[start + 1 :]) or (header and not spanning):
        spanning.append(start)
        start += 1
    if header is False:
        return None, spanning[-1] if spanning else start

    header_row = next((i for i in spanning if _has_label_name(head[i].cells)), None)
    if header_row is None and spanning:
        header_row = spanning[-1]
    # A row of words directly under the header is data, and will be reported as such.
    if header_row is not None:
        start = header_row + 1
    if titles := [row.line for row in head[: start if header_row is None else header_row]]:
        log.info("%s: skipping line %s, above the table", path, name_some(titles))
    if header_row is None:
        return None, start

    names = [clean_name(cell) for cell in head[header_row].cells]
    names[0] = names[0].removeprefix("#").strip() if names[0] != "#" else ""
    names = names[: filled_width(names)]
    widths = {filled_width(row.cells) for row in head[start:]}
    if widths and max(widths) == len(names) - 1 and head[header_row].cells[0].strip() == "#":
        names = names[1:]  # numpy.savetxt's comment mark, split off by a space.
    elif widths and max(widths) == len(names) + 1 and _counts_rows(head[start:]):
        names.insert(0, "")  # R's write.table names every column but the row names.
    return names, start


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.strip().lower() in (*MISSING_VALUES, "?", "inf", "-inf")


def _has_label_name(cells: Sequence[str]) -> bool:
    return any(clean_name(cell).lower() in LABEL_NAMES for cell in cells)


def _names_columns(cells: list[str], below: list[Row]) -> bool:
    """Return whether a mostly numeric row is a header all the same, such as `0,1,2,label`."""
    words = {i: cell for i, cell in enumerate(cells) if cell and not is_number(cell)}
    recurring = {clean_name(r.cells[i]) for r in below for i in words if i < len(r.cells)}
    fresh = [word for word in words.values() if word not in recurring]
    if _has_label_name(fresh):
        return True
    numbers = [cell for cell in cells if is_number(cell)]
    counting = any(numbers == [str(n + i) for i in range(len(numbers))] for n in (0, 1))
    if counting and len(numbers) >= 3:
        numbers_below = (cell for row in below for cell in row.cells if is_number(cell))
        whole = all(cell.strip().lstrip("-").isdigit() for cell in numbers_below)
        return len(numbers) >= 6 or not whole
    return not any(map(_is_value, cells))


def _counts_rows(rows: list[Row]) -> bool:
    """Return whether the first column holds distinct row names rather than measurements."""
    cells = [row.cells[0].strip() for row in rows]
    return len(set(cells)) == len(cells) and all(c.isdigit() or not is_number(c) for c in cells)


def training_columns(
    path: Path, names: list[str] | None, width: int, options: TableOptions
) -> Columns:
    """Assign roles to the columns of a table to train on."""
    identifier = _id_column(path, names, width, options)
    usable = [i for i in _kept_columns(path, names, width, options) if i != identifier]
    label = _named_label(path, names, width, options)
    if label is None and usable:
        label = usable[-1]
    features = [i for i in usable if i != label]
    if not features:
        raise InputError(f"{path} needs a label column and at least one feature column")
    if names:
        _require_unique(path, names, [names[i] for i in features])
    return Columns(width, features, label, identifier, names)


def prediction_columns(
    path: Path, names: list[str] | None, width: int, options: TableOptions, trained: Columns
) -> Columns:
    """Find a model's features in a table: by name where both have names, else by position."""
    identifier = _id_column(path, names, width, options)
    if names and trained.names and trained.feature_names:
        if identifier is None and trained.id is not None:
            identifier = _find(names, trained.names[trained.id])
        positions = [_find(names, name) for name in trained.feature_names]
        pairs = zip(trained.feature_names, positions, strict=True)
        if absent := [name for name, position in pairs if position is None]:
            raise InputError(f"{path} lacks columns that the model needs: {name_some(absent)}")
        _require_unique(path, names, trained.feature_names)
        return Columns(width, [i for i in positions if i is not None], None, identifier, names)

    label = _named_label(path, names, width, options)
    usable = [i for i in _kept_columns(path, names, width, options) if i not in (identifier, label)]
    if len(usable) == len(trained.features):
        return Columns(width, usable, None, identifier, names)
    # Otherwise expect the training table's layout, with or without its label column.
    for layout in (range(trained.width), [i for i in range(trained.width) if i != trained.label]):
        if len(usable) == len(layout):
            place = dict(zip(layout, usable, strict=True))
            if identifier is None and trained.id is not None:
                identifier = place[trained.id]
            return Columns(width, [place[i] for i in trained.features], None, identifier, names)
    raise InputError(
        f"{path} has {len(usable)} columns, but the model takes {len(trained.features)} features"
    )


def _require_unique(path: Path, names: list[str], needed: list[str]) -> None:
    counts = Counter(names)
    if twice := sorted({name for name in needed if counts[name] > 1}):
        raise InputError(f"{path}: more than one column is named {name_some(map(repr, twice))}")


def _find(names: Sequence[str], name: str) -> int | None:
    """Return the position of `name`, or else of the only name that differs from it in case."""
    if name in names:
        return names.index(name)
    matches = [i for i, other in enumerate(names) if other.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else None


def _position(path: Path, names: list[str] | None, width: int, column: str | int) -> int:
    position = _find(names or [], clean_name(str(column)))
    if position is not None:
        return position
    if isinstance(column, int) and -width <= column < width:
        return column % width
    has = f"its columns are {name_some(names, 20)}" if names else f"it has {width}, without names"
    raise InputError(f"{path} has no column {column!r}; {has}")


def _kept_columns(path: Path, names: list[str] | None, width: int, opts: TableOptions) -> list[int]:
    """Return all columns but the ignored ones, and a first one that is an id or unnamed index."""
    skipped = {_position(path, names, width, column) for column in opts.ignore_columns}
    if names and names[0].lower() in ID_NAMES:
        skipped.add(0)
    return [i for i in range(width) if i not in skipped]


def _id_column(path: Path, names: list[str] | None, width: int, opts: TableOptions) -> int | None:
    if opts.id_column is not None:
        return _position(path, names, width, opts.id_column)
    named = _find(names or [], "id")
    return 0 if named is None and names and names[0].lower() in ID_NAMES else named


def _named_label(path: Path, names: list[str] | None, width: int, opts: TableOptions) -> int | None:
    if opts.label_column is not None:
        return _position(path, names, width, opts.label_column)
    candidates = [i for i, name in enumerate(names or []) if name.lower() in LABEL_NAMES]
    candidates = [i for i in candidates if names and names[i] not in opts.ignore_columns]
    if names and len(candidates) > 1:
        raise InputError(
            f"{path}: {name_some(names[i] for i in candidates)} could each hold the labels; "
            "set data.label_column"
        )
    return candidates[0] if candidates else None
