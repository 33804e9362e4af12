"""Ending a run that is told to stop, so that nobody takes it for a finished one."""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]


class Stopped(BaseException):
    """A signal has arrived. Lightning would turn Python's own exceptions into a normal end."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def stopping_on_signals(farewell: str | None = None) -> Iterator[None]:
    """Unwind at a signal, stop the other ranks, and exit with the status that a shell expects.

    A signal that is ignored, as under `nohup`, or that a launcher handles, is left to that.
    """
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in SIGNALS if is_main and signal.getsignal(number) in defaults]
    former = {number: signal.signal(number, _stop) for number in taken}
    earlier_children = set(multiprocessing.active_children())
    try:
        yield
    except Stopped as stop:
        for child in set(multiprocessing.active_children()) - earlier_children:
            child.terminate()
        if farewell:
            print(farewell, file=sys.stderr)
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + stop.number) from None
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)


def _stop(number: int, _: FrameType | None) -> None:
    raise Stopped(number)
