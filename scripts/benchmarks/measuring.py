"""Wall time and memory of a call."""

import statistics
import time
import timeit
import tracemalloc
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile

clock: Callable[[], float] = time.perf_counter


class Elapsed(float):
    """What a call returns if it has timed itself, as one in another process must."""


def median_seconds(calls: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The median time of each call, after a warm-up. They take turns, to share any busy spell."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            time.sleep(0.3)  # Lets the last library's threads stop spinning.
            started, result = clock(), call()
            times[name].append(result if isinstance(result, Elapsed) else clock() - started)
    return {name: statistics.median(own[1:]) for name, own in times.items()}


def median_ratio(long: Callable[[], object], short: Callable[[], object], repeats: int) -> float:
    """How many times `short` fits in `long`, timed in turn so that a busy spell slows both."""
    return statistics.median(
        timeit.timeit(long, timer=clock, number=1)
        / (timeit.timeit(short, timer=clock, number=10) / 10)
        for _ in range(repeats)
    )


def peak_bytes(call: Callable[[], object], device: torch.device) -> int:
    """The most that `call` holds at once in tensors, plus the most that it does in arrays."""
    if device.type == "cuda":
        before = torch.cuda.memory_allocated(device)
        torch.cuda.reset_peak_memory_stats(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        tracemalloc.start()
        call()
        in_arrays = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    recorded: Any = profiler.profiler
    events = [e for e in recorded.kineto_results.events() if e.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak + in_arrays
