"""Reading a config into dataclasses, whose type hints say what each key may hold.

A hint may be a dataclass, a union, a `Literal`, a sequence, a mapping, a path or a plain type.
`Annotated` adds `Bounds`, `NoneFor` or `ParsedBy` to any of those.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

from sslspeech.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Bounds:
    """The range of a number. With `above`, it must not equal `least`."""

    least: float
    most: float = math.inf
    above: bool = False

    def __contains__(self, value: float) -> bool:
        return self.least <= value <= self.most and not (self.above and value == self.least)

    def __str__(self) -> str:
        if self.most == math.inf:
            return f"{'above' if self.above else 'from'} {self.least:g}"
        if self.above:
            return f"above {self.least:g} and up to {self.most:g}"
        return f"from {self.least:g} to {self.most:g}"


@dataclass(frozen=True)
class NoneFor:
    """The word that a config writes where the dataclass holds None."""

    word: str


@dataclass(frozen=True)
class ParsedBy:
    """A function that takes a key's name and its value, and returns the field's value."""

    parse: Callable[[str, Any], Any]


Auto = Literal["auto"]
Count = Annotated[int, Bounds(1)]
Natural = Annotated[int, Bounds(0)]
Positive = Annotated[float, Bounds(0, above=True)]
NonNegative = Annotated[float, Bounds(0)]
OrAuto = Annotated[T | None, NoneFor("auto")]

TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
NOUNS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    Path: "a path",
    NoneType: "null",
}


class _Mismatch(Exception):
    """A value is not of the hinted type."""


def checked(kind: type[T], values: Mapping[str, Any], group: str = "") -> T:
    """Return the dataclass that holds these values, which are the keys of the config `group`.

    A key that the dataclass lacks is left out, unless the class has `REFUSES_OTHER_KEYS`.

    Raises:
        InputError: It names the first key that is missing or wrong, and what that must be.
    """
    hints = _hints(cast(Any, kind))
    others = sorted(map(str, values.keys() - hints.keys()))
    if others and getattr(kind, "REFUSES_OTHER_KEYS", False):
        raise InputError(f"this experiment has no setting {_joined(group, others[0])}")
    arguments = {}
    for field in fields(kind):  # type: ignore[arg-type]
        key = _joined(group, field.name)
        if field.name in values:
            arguments[field.name] = checked_value(hints[field.name], values[field.name], key)
        elif field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"this experiment needs the setting {key}, which its config lacks")
    return kind(**arguments)


def checked_value(hint: Any, value: Any, key: str) -> Any:
    """Return the value of one key as the hinted type, or raise an `InputError`."""
    for is_exact in (True, False):
        with suppress(_Mismatch):
            return _converted(hint, value, key, is_exact)
    raise InputError(f"{key} must be {_described(hint)}, not {value!r}")


def unknown_keys(kind: type, values: Mapping[str, Any], group: str = "") -> Iterator[str]:
    """Yield the full name of each key that the dataclass would leave out."""
    hints = _hints(kind)
    for name, value in values.items():
        if name not in hints:
            yield _joined(group, name)
            continue
        # An optional group is a union with None.
        hint = get_args(hints[name])[0] if get_origin(hints[name]) is UnionType else hints[name]
        if isinstance(hint, type) and is_dataclass(hint) and value:
            yield from unknown_keys(hint, value, _joined(group, name))


@cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in fields(kind)}


def _joined(group: str, name: object) -> str:
    return f"{group}.{name}" if group else str(name)


def _converted(hint: Any, value: Any, key: str, is_exact: bool) -> Any:
    """Convert a value. Unless `is_exact`, a number may stand for text and one item for a list."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _annotated(parts[0], parts[1:], value, key, is_exact)
    if origin in (Union, UnionType):
        for option in sorted(parts, key=lambda part: part is not NoneType):
            with suppress(_Mismatch):
                return _converted(option, value, key, is_exact)
    elif origin is Literal:
        if not isinstance(value, bool) and any(value == option for option in parts):
            return parts[parts.index(value)]
    elif origin in (Sequence, tuple, list):
        is_list = isinstance(value, list | tuple)
        if is_list or (not is_exact and value is not None):
            items = [
                _converted(parts[0], x, key, is_exact) for x in (value if is_list else [value])
            ]
            return tuple(items) if origin is tuple else items
    elif origin in (Mapping, dict):
        if isinstance(value, Mapping):
            return {
                str(name): checked_value(parts[1], item, _joined(key, name))
                for name, item in value.items()
            }
    elif is_dataclass(hint):
        if isinstance(value, Mapping):
            return checked(hint, value, key)  # type: ignore[arg-type]
    else:
        return _scalar(hint, value, is_exact)
    raise _Mismatch


def _annotated(hint: Any, marks: Sequence[object], value: Any, key: str, is_exact: bool) -> Any:
    for mark in marks:
        if isinstance(mark, ParsedBy):
            return mark.parse(key, value)
        if isinstance(mark, NoneFor) and value == mark.word:
            return None
    converted = _converted(hint, value, key, is_exact)
    if any(isinstance(mark, Bounds) and converted not in mark for mark in marks):
        raise _Mismatch
    return converted


def _scalar(hint: Any, value: Any, is_exact: bool) -> Any:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if hint is int:
        if is_number and isinstance(value, Integral):
            return int(value)
    elif hint is float:
        if is_number and not math.isnan(value):
            return float(value)
    elif hint is Path:
        if isinstance(value, str | os.PathLike) or (is_number and not is_exact):
            return Path(str(value)).expanduser()
    elif hint is Any or isinstance(value, hint):
        return value
    elif hint is str and not is_exact and isinstance(value, Real):
        return str(value)
    elif hint is bool and not is_exact and str(value).lower() in TRUTHS:
        return TRUTHS[str(value).lower()]
    raise _Mismatch


def _described(hint: Any) -> str:
    """Return what a hint allows, as a phrase such as `a whole number from 1 or auto`."""
    *first, last = _options(hint)
    return f"{', '.join(first)} or {last}" if first else last


def _options(hint: Any) -> list[str]:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        options = _options(parts[0])
        for mark in parts[1:]:
            if isinstance(mark, Bounds):
                options = [f"{option} {mark}" for option in options]
            elif isinstance(mark, NoneFor):
                options = [mark.word if option == "null" else option for option in options]
        return options
    if origin in (Union, UnionType):
        return [option for part in parts for option in _options(part)]
    if origin is Literal:
        return [str(option) for option in parts]
    if origin in (Sequence, tuple, list):
        return [f"a list in which each is {_described(parts[0])}"]
    return [NOUNS.get(hint, "a group of keys")]
