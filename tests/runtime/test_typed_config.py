from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pytest

from sslspeech import InputError
from sslspeech.runtime.typed_config import (
    Count,
    Listed,
    OrAuto,
    Positive,
    UserPath,
    checked,
    unknown_keys,
)


@dataclass(frozen=True)
class Inner:
    size: OrAuto[Count] = None
    rate: Positive = 1.0


@dataclass(frozen=True)
class Outer:
    kind: Literal["a", "b", 3] = "a"
    column: str | int | None = None
    tier: str | None = None
    path: UserPath | None = None
    flag: bool = False
    layers: Listed[Count] = ()
    named: Mapping[str, Listed[str]] | None = None
    inner: Inner = field(default_factory=Inner)


@pytest.mark.parametrize(
    ("key", "given", "held"),
    [
        ("column", 3, 3),
        ("tier", 3, "3"),
        ("path", "~/a", Path.home() / "a"),
        ("path", 2024, Path("2024")),
        ("flag", "no", False),
        ("flag", 1, True),
        ("layers", 4, [4]),
        ("named", {"en": "x"}, {"en": ["x"]}),
        ("inner", {"size": "auto", "rate": 2}, Inner(None, 2.0)),
    ],
)
def test_values_as_a_command_line_gives_them(key, given, held):
    assert getattr(checked(Outer, {key: given}), key) == held


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"kind": "c"}, "kind must be 'a', 'b' or 3, not 'c'"),
        ({"flag": "perhaps"}, "flag must be a valid boolean, not 'perhaps'"),
        ({"layers": [1, 0]}, r"layers must be greater than or equal to 1, not \[1, 0\]"),
        ({"inner": {"size": 1.5}}, "inner.size must be a valid integer or 'auto', not 1.5"),
        ({"inner": {"size": True}}, "inner.size must be"),
        ({"inner": {"rate": 0}}, "inner.rate must be greater than 0"),
        ({"inner": {"rate": float("nan")}}, "inner.rate must be"),
        ({"inner": 3}, "inner must be a group of keys"),
    ],
)
def test_an_error_names_the_key_and_what_it_takes(values, message):
    with pytest.raises(InputError, match=message):
        checked(Outer, values)


def test_keys_that_nothing_reads_are_found():
    values = {"knd": 1, "inner": {"size": 1, "sise": 2}, "named": {"any": "x"}}
    assert list(unknown_keys(Outer, values)) == ["knd", "inner.sise"]
