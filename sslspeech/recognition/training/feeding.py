"""The loaders of training. Each batch depends only on the seed and its number, so a run resumes."""

import math
import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from sslspeech.data.corpus import Utterance
from sslspeech.features.batches import groups_of
from sslspeech.recognition.training.batches import Batch, Batches

SORTED_AT_ONCE = 64  # Utterances. Sorting them by length saves padding.
MOST_WORKERS = 6  # For each GPU.
AHEAD = 4  # Steps that each worker has ready.


class Steps(Dataset[list[Batch]]):
    """Item n has a batch of each kind of speech, without the denominator that the kind shares."""

    def __init__(self, kinds: Sequence[Batches], count: int, seed: int) -> None:
        self._kinds, self._seed = kinds, seed
        drawn = (drawn_groups(kind, [seed, number]) for number, kind in enumerate(kinds))
        self._groups = [list(islice(groups, count)) for groups in drawn]

    def __len__(self) -> int:
        return len(self._groups[0])

    def __getitem__(self, step: int) -> list[Batch]:
        batches = []
        for number, (kind, groups) in enumerate(zip(self._kinds, self._groups, strict=True)):
            batch = kind.batch(groups[step], np.random.default_rng([self._seed, number, step]))
            batches.append(replace(batch, denominator=None))  # type: ignore[arg-type]
        return batches


class EpochSampler(DistributedSampler[int]):
    """Deals each epoch the next `size` steps for each rank. Lightning calls `set_epoch`."""

    def __init__(self, size: int, ranks: int, rank: int) -> None:
        super().__init__(range(size * ranks), ranks, rank, shuffle=False)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[int]:
        return (self.epoch * self.total_size + step for step in super().__iter__())


def drawn_groups(speech: Batches, seed: Sequence[int]) -> Iterator[list[Utterance]]:
    """Yield the utterances of one batch after another for ever, in a new order on each pass."""
    random = np.random.default_rng(seed)
    while True:
        order = random.permutation(len(speech.utterances))
        for start in range(0, len(order), SORTED_AT_ONCE):
            pool = [speech.utterances[index] for index in order[start : start + SORTED_AT_ONCE]]
            groups = groups_of(pool, speech.speech.features, speech.plan.seconds)
            yield from (groups[index] for index in random.permutation(len(groups)))


def worker_count(device: torch.device) -> int:
    """Return how many processes make a device's batches. A CPU has no cores to spare for them."""
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if device.type == "cpu" or not can_fork:
        return 0
    cores = len(os.sched_getaffinity(0)) // max(1, torch.cuda.device_count())
    return min(MOST_WORKERS, max(1, cores - 1))


def training_loader(
    speech: Batches, epochs: int, seed: int, ranks: int, rank: int, workers: int
) -> DataLoader[list[Batch]]:
    """Return one rank's loader. All ranks take as many steps, and no batch is empty."""
    passing_once = len(speech) / len(speech.kinds) / ranks
    size = math.ceil(speech.plan.steps / epochs if speech.plan.steps else passing_once)
    ahead: dict[str, Any] = {}
    if workers:
        for kind in speech.kinds:
            kind.prepare_for_workers()
            kind[0]  # It loads the compiled kernels, and makes the denominator.
        ahead = {"multiprocessing_context": "fork", "prefetch_factor": AHEAD}
        ahead |= {"persistent_workers": True, "pin_memory": torch.cuda.is_available()}
    return DataLoader(
        Steps(speech.kinds, size * ranks * epochs, seed),
        batch_size=None,
        sampler=EpochSampler(size, ranks, rank),
        num_workers=workers,
        collate_fn=_as_it_is,
        generator=torch.Generator(),
        **ahead,
    )


def development_loader(speech: Batches) -> DataLoader[Batch]:
    """Return the loader of held-out speech, which Lightning divides among the ranks."""
    dataset: Any = speech
    return DataLoader(dataset, batch_size=None, collate_fn=_as_it_is, generator=torch.Generator())


def _as_it_is(batch: Any) -> Any:
    """Keep the loader from turning a batch's records into tensors."""
    return batch
