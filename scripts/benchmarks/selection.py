"""Collective selection among 30,000 synthetic lattices, from the lattices to the ranking."""

import resource
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from sslspeech.fsa.graphs.arcs import FINAL
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.recognition.selection.selector import Selector

LATTICES = 30_000
# The vocabulary, and the tokens in an utterance: as in the paper, in AN4, and in Mboshi's phones.
TASKS = {"large vocabulary": (100_000, 4), "small vocabulary": (100, 6), "phones": (32, 26)}
NEIGHBOURS, RIVALS = 8, 3


def synthetic_lattices(count: int, vocabulary: int, length: int) -> Iterator[Lattice]:
    """Words follow Zipf's law. Each has a few rivals among those that sound like it."""
    random, symbols = np.random.default_rng(0), [str(word) for word in range(vocabulary + 2)]
    bounds = np.cumsum(1 / np.arange(1, vocabulary + 1))
    for _ in range(count):
        size = 1 + random.poisson(length - 1)
        words = np.searchsorted(bounds, bounds[-1] * random.random(size))
        offsets = random.integers(-NEIGHBOURS // 2, NEIGHBOURS // 2 + 1, (size, 1 + RIVALS))
        offsets[:, 0] = 0
        labels = np.append(2 + (words[:, None] + offsets) % vocabulary, FINAL).astype(np.int32)
        sources = np.arange(len(labels), dtype=np.int32) // (1 + RIVALS)
        acoustic = random.normal(0, 1.5, len(labels)) + 3 * np.append(offsets == 0, 0)
        times = np.append(0.3 * np.arange(size + 1), 0.3 * size)
        yield Lattice(symbols, sources, sources + 1, labels, acoustic, 0 * acoustic, times)


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    selector, tasks = Selector(), dict[str, Any]()
    selector([selector.summarize("warm-up", x) for x in synthetic_lattices(9, 9, 9)])
    for name, shape in TASKS.items():
        lattices, started = list(synthetic_lattices(LATTICES, *shape)), time.perf_counter()
        hypotheses = [selector.summarize(str(i), x) for i, x in enumerate(lattices)]
        summarizing, ranking = time.perf_counter() - started, {}
        for count in (LATTICES // 4, LATTICES // 2, LATTICES):
            started = time.perf_counter()
            choices = selector(hypotheses[:count])
            ranking[count] = round(time.perf_counter() - started, 2)
        tasks[name] = {
            "seconds": round(summarizing + ranking[LATTICES], 2),
            "ranking_seconds_by_count": ranking,
            "confusions": sum(len(h.pairs) for h in hypotheses),
            "selected": sum(choice.selected for choice in choices),
        }
        print(name, tasks[name])
    return {
        "seconds": max(task["seconds"] for task in tasks.values()),
        "speedup": {},
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "tasks": tasks,
    }
