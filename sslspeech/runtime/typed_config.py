"""Reading a config into dataclasses with pydantic, and the types that configs' keys share."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, get_args, get_type_hints

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)

from sslspeech.errors import InputError

T = TypeVar("T")

# A command line gives a number for a name such as 2024, and a user's class may have any fields.
VALIDATION = ConfigDict(coerce_numbers_to_str=True, arbitrary_types_allowed=True)

# Marks a list or a tuple for which a single item may stand.
ONE_OR_MORE = BeforeValidator(lambda x: list(x) if isinstance(x, list | tuple) else [x])

# pydantic would take true for 1, but takes no such text.
NO_TRUTH_VALUE = BeforeValidator(lambda x: str(x) if isinstance(x, bool) else x)

Auto = Literal["auto"]
Count = Annotated[int, Field(ge=1), NO_TRUTH_VALUE]
Natural = Annotated[int, Field(ge=0), NO_TRUTH_VALUE]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Listed = Annotated[Sequence[T], ONE_OR_MORE]
UserPath = Annotated[
    Path,
    BeforeValidator(lambda x: str(x) if type(x) in (int, float) else x),
    AfterValidator(Path.expanduser),
]
# A config writes `auto` where its dataclass holds None.
if TYPE_CHECKING:
    OrAuto = Annotated[T | None, Auto]
else:
    OrAuto = Annotated[T | Auto | None, AfterValidator(lambda x: None if x == "auto" else x)]


def parsed_by(parse: Callable[[str, Any], Any], key: str) -> PlainValidator:
    """Return the mark of a field that `parse` reads, given the key's name and its value."""
    return PlainValidator(lambda value: parse(key, value))


def checked(kind: type[T], values: Mapping[str, Any], group: str = "") -> T:
    """Return the dataclass that holds these values, which are the keys of the config `group`.

    A key that a dataclass lacks is left out, unless the class has `REFUSES_OTHER_KEYS`.

    Raises:
        InputError: It names the first key that is missing or wrong, and what that must be.
    """
    for key, owner in _other_keys(kind, values, group):
        if getattr(owner, "REFUSES_OTHER_KEYS", False):
            raise InputError(f"this experiment has no setting {key}")
    config: T = checked_value(kind, dict(values), group)
    return config


def checked_value(hint: Any, value: Any, key: str) -> Any:
    """Return the value of one key as the hinted type, or raise an `InputError`."""
    try:
        return _adapter(hint).validate_python([value])[0]
    except ValidationError as error:
        raise InputError(_message(error, value, key)) from None


def unknown_keys(kind: type, values: Mapping[str, Any]) -> list[str]:
    """Return the full name of each key that the dataclass would leave out."""
    return [key for key, _ in _other_keys(kind, values, "")]


@cache
def _adapter(hint: Any) -> TypeAdapter[list[Any]]:
    """Return the adapter of a list of that type, since a bare dataclass takes no config."""
    return TypeAdapter(list[hint], config=VALIDATION)


def _message(error: ValidationError, value: Any, group: str) -> str:
    """Return one line on the first wrong key, with all that it may be."""
    faults = error.errors()
    first = faults[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return str(cause)
    key, given = _place(first["loc"], value, group)
    if first["type"] == "missing":
        missing = _joined(key, first["loc"][-1])
        return f"this experiment needs the setting {missing}, which its config lacks"
    if first["type"] == "dataclass_type":
        return f"{key} must be a group of keys, not {given!r}"
    messages = (x["msg"] for x in faults if _place(x["loc"], value, group)[0] == key)
    wanted = (x.removeprefix("Input should be ") for x in messages)
    wanted = (re.sub(", (unable|got) .*", "", x) for x in wanted)
    return f"{key} must be {' or '.join(dict.fromkeys(wanted))}, not {given!r}"


def _place(location: Sequence[int | str], value: Any, key: str) -> tuple[str, Any]:
    """Return the key and the value at a fault's location, which also names unions' members."""
    for part in location[1:]:
        if isinstance(value, Mapping) and part in value:
            key, value = _joined(key, part), value[part]
    return key, value


def _other_keys(kind: Any, values: Mapping[str, Any], group: str) -> Iterator[tuple[str, type]]:
    """Yield each key that is no field of its group's dataclass, with that class."""
    hints, names = get_type_hints(kind, include_extras=True), {x.name for x in fields(kind)}
    for name, value in values.items():
        if name not in names:
            yield _joined(group, name), kind
            continue
        # An optional group is a union with None.
        hint = get_args(hints[name])[0] if isinstance(hints[name], UnionType) else hints[name]
        if is_dataclass(hint) and isinstance(value, Mapping):
            yield from _other_keys(hint, value, _joined(group, name))


def _joined(group: str, name: object) -> str:
    return f"{group}.{name}" if group else str(name)
