"""Progress bars and log messages, on stderr."""

import logging
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

T = TypeVar("T")

_console = Console(stderr=True)
_bars = Progress(
    *Progress.get_default_columns()[:2],
    MofNCompleteColumn(),
    Progress.get_default_columns()[-1],
    console=_console,
    transient=True,
    redirect_stdout=False,
)


def track(items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate with a progress bar, if stderr is a terminal. Bars nest."""
    if not _console.is_terminal:
        yield from items
        return
    task = _bars.add_task(description, total=len(items) if isinstance(items, Sized) else None)
    _bars.start()
    try:
        for item in items:
            yield item
            _bars.advance(task)
    finally:
        _bars.remove_task(task)
        if not _bars.tasks:
            _bars.stop()


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        message = f"warning: {self.format(record)}" if warning else self.format(record)
        _console.out(message, style="yellow" if warning else None, highlight=False)


def show_log() -> None:
    """Print the package's log, for the commands. Libraries leave logging to their caller."""
    logger = logging.getLogger("sslspeech")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_ConsoleHandler()], False


def log_is_shown() -> bool:
    """Whether `show_log` has been called."""
    return any(isinstance(x, _ConsoleHandler) for x in logging.getLogger("sslspeech").handlers)


def keep_quiet() -> None:
    """Show neither bars nor the log, in a process that would only repeat another's."""
    _console.quiet = True
    logging.getLogger("sslspeech").setLevel(logging.CRITICAL)


@contextmanager
def quiet(*names: str) -> Iterator[None]:
    """Within the block, these loggers show only errors."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
