"""Checking single values of a config."""

from numbers import Integral, Real

from sslspeech.errors import InputError

AUTO = "auto"


def number(name: str, value: object) -> float:
    """`value` as a float, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}")
    return int(value)


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO
