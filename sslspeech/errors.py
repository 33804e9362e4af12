"""The error that users are meant to see."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message says which, and why."""


def name_some(items: Iterable[object], most: int = 8) -> str:
    """List the first few of `items` for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
