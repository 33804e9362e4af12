"""How every command ends when something is wrong."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from sslspeech.errors import InputError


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
