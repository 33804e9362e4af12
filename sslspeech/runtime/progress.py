"""Progress bars and log messages, on stderr."""

import logging
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

log = logging.getLogger(__name__)

T = TypeVar("T")

FORECAST_AFTER = 20.0  # Seconds of a task, from which the rest is estimated.
FORECAST_SHARE = 0.03  # Of its steps, unless those take three times as long.
FORECAST_MINUTES = 2  # A shorter wait is not worth a line.

_console = Console(stderr=True)
_bars = Progress(
    *Progress.get_default_columns()[:2],
    MofNCompleteColumn(),
    Progress.get_default_columns()[-1],
    console=_console,
    transient=True,
    redirect_stdout=False,
)


class Forecast:
    """Logs once how long a task of `total` steps will take, if that is several minutes."""

    def __init__(self, task: str, total: int) -> None:
        self._task, self._total = task, total
        self._started: float | None = time.monotonic()

    def note(self, done: int) -> None:
        """Take note that so many steps are done."""
        if self._started is None or (seconds := time.monotonic() - self._started) < FORECAST_AFTER:
            return
        minutes = seconds * (self._total - done) / done / 60
        if done >= FORECAST_SHARE * self._total or seconds >= 3 * FORECAST_AFTER:
            self._started = None
            if minutes >= FORECAST_MINUTES:
                log.info("%s will take about %.0f more minutes", self._task, minutes)


def _forecasting(items: Iterable[T], forecast: Forecast) -> Iterator[T]:
    for done, item in enumerate(items, 1):
        yield item
        forecast.note(done)


def track(items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate with a progress bar, if stderr is a terminal. Bars nest."""
    total = len(items) if isinstance(items, Sized) else None
    items = _forecasting(items, Forecast(description, total)) if total else items
    if not _console.is_terminal:
        yield from items
        return
    task = _bars.add_task(description, total=total)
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
