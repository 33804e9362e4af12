"""Dividing passes over the data among the processes of one run.

Every process runs the whole experiment and holds the whole model. Only passes are divided, by
whole batches, so each batch gives the numbers that it would in a single process. Outside
`process_group`, as when a model is used from Python, there is one rank and nothing is sent.

Every rank must reach these calls in the same order, so no branch may depend on the rank or the
clock. To sum statistics, take `features.share()` and then `all_reduce` once. For a result of each
batch, such as lattices, use `map_over_ranks`. To realign, call `speech.align` on the share and then
`speech.pool()`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
from torch import distributed

from sslspeech.errors import InputError
from sslspeech.runtime.nested import map_tensors, tensors_in

T = TypeVar("T")
R = TypeVar("R")

# How long a rank waits for others that are indexing or writing a report alone. It waits on gloo's
# sockets, which close when a rank dies, and never in NCCL, which would not notice.
PATIENCE = timedelta(days=7)


class World(NamedTuple):
    """This process's rank, the number of ranks, its device, and the group that it waits in."""

    rank: int = 0
    size: int = 1
    device: torch.device | None = None
    waiting: Any = None


_worlds = [World()]


def world() -> World:
    """Return this process's rank, the number of ranks, and its device."""
    return _worlds[-1]


def process_group(device: torch.device) -> AbstractContextManager[None]:
    """Work with the other processes of torch's default group."""
    waiting = distributed.new_group(backend="gloo", timeout=PATIENCE)
    return _as_part_of(World(distributed.get_rank(), distributed.get_world_size(), device, waiting))


def alone() -> AbstractContextManager[None]:
    """For work that only this rank does, and that must wait for no other."""
    return _as_part_of(World(device=world().device))


def share(items: Sequence[T]) -> Sequence[T]:
    """This rank's items. None is repeated to even the shares out, and a share may be empty."""
    return items[world().rank :: world().size]


def all_reduce(value: T) -> T:
    """`value`, with each tensor in it summed over the ranks, in one float64 reduction."""
    if world().size == 1:
        return value
    tensors = tensors_in(value)
    flat = torch.cat([x.detach().to(world().device, torch.float64).flatten() for x in tensors])
    wait_for_all()
    distributed.all_reduce(flat)
    parts = iter(flat.split([x.numel() for x in tensors]))
    summed: T = map_tensors(lambda x: next(parts).view(x.shape).to(x), value)
    return summed


def wait_for_all() -> None:
    """Return once every rank has come this far."""
    if world().size > 1:
        distributed.barrier(world().waiting)


def all_gather(value: T) -> list[T]:
    """Every rank's value, in order. It must hold nothing that is on a GPU."""
    values = [value] * world().size
    if len(values) > 1:
        distributed.all_gather_object(values, value, world().waiting)
    return values


def map_over_ranks(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map` on every rank, though only one computes each result. So too for a user's error."""
    rank, size, *_ = world()
    if size == 1:
        yield from map(function, items)
        return
    for start in range(0, len(items), size):
        turn, own = items[start : start + size], list[Any]()
        if rank < len(turn):
            try:
                with alone():
                    own = [function(turn[rank])]
            except (InputError, OSError) as error:
                own = [error]
        for (result,) in all_gather(own)[: len(turn)]:
            if isinstance(result, InputError | OSError):
                raise result
            yield result


def on_rank_zero(function: Callable[[], R]) -> R:
    """What `function` gives on the first rank, which alone reads and writes the run folder."""
    (result,) = map_over_ranks(lambda _: function(), [None])
    return result


@contextmanager
def _as_part_of(new: World) -> Iterator[None]:
    _worlds.append(new)
    try:
        yield
    finally:
        _worlds.pop()
