"""The error that users are meant to see, and how a command ends with one."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message says which, and why."""


class CorpusWideError(InputError):
    """A file cannot be read without a setting. That stops a run, since other files may need it."""


def name_some(items: Iterable[object], most: int = 8) -> str:
    """List the first few of `items` for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn a user's mistake, or a fault of the file system, into one line and an exit status."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
