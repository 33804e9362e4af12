"""Keeping a GPU and the CPU busy together, without threads.

A GPU takes its work from a queue. So the host first queues the next item's, and only then waits for
this item's results and does its own part with them.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import torch

from sslspeech.runtime import ranks

T = TypeVar("T")
R = TypeVar("R")


def map_overlapped(
    start: Callable[[T], Callable[[], R]], items: Sequence[T], device: torch.device
) -> Iterator[R]:
    """Yield `start(item)()` for each item, as `ranks.map_over_ranks` would.

    Args:
        start: Queues an item's work on the device, and returns the function that finishes it.
        device: On a GPU, each item is started before the one ahead of it is finished.
    """
    if device.type == "cpu":
        return ranks.map_over_ranks(lambda item: start(item)(), items)
    started = map(start, ranks.share(items))
    waiting: list[Callable[[], R]] = []

    def finish_next(_: T) -> R:
        waiting.extend(islice(started, 2 - len(waiting)))
        return waiting.pop(0)()

    return ranks.map_over_ranks(finish_next, items)
