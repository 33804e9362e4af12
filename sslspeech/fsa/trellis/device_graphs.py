"""A batch's graphs, laid out on the device for the kernels of `triton_form.py`."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.runtime.devices import send
from sslspeech.runtime.triton_kernel import blocks

# A tile holds a few arcs each of a block of groups. Loops cover more groups, and more arcs.
GROUPS = tl.constexpr(128)
SLOTS = tl.constexpr(4)


class GroupedArcs(NamedTuple):
    """Arcs in groups: group g has those from `offsets[g]` up to `offsets[g + 1]`.

    Attributes:
        depths: For each block of groups, the most arcs that one of them has.
        ends: The state from which each arc gathers.
    """

    offsets: Tensor
    depths: Tensor
    ends: Tensor
    labels: Tensor
    weights: Tensor


class DeviceGraphs:
    """Graphs side by side. Each kernel's view of their arcs is sent to the device when first used.

    Attributes:
        states: The room for each graph's states, in whole blocks.
    """

    def __init__(
        self, graphs: Sequence[Fsa], columns: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._count, self._dtype, self._device = len(graphs), dtype, device
        self.states = GROUPS.value * blocks(max(graph.states for graph in graphs), GROUPS)
        self.column_blocks = blocks(columns, GROUPS)
        counts = np.array([len(graph.labels) for graph in graphs])
        owners = np.repeat(np.arange(len(graphs)), counts)
        numbers = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        sources, targets, labels, weights = (
            np.concatenate([getattr(graph, name) for graph in graphs])
            for name in ("sources", "targets", "labels", "scores")
        )
        spoken = labels != FINAL
        self._finals = (owners[~spoken], sources[~spoken]), weights[~spoken]
        self._owners, self._numbers, self._sources, self._targets, self._labels, self._weights = (
            x[spoken] for x in (owners, numbers, sources, targets, labels, weights)
        )

    @cached_property
    def edges(self) -> Tensor:
        """[graphs, 2, states]: α before the first frame, and β after the last."""
        beginnings = np.full((self._count, self.states), -np.inf)
        beginnings[:, 0] = 0.0
        return self._sent(np.stack([beginnings, self._endings(np.logaddexp)], 1))

    @cached_property
    def best_endings(self) -> Tensor:
        """[graphs, states]: each state's best final weight."""
        return self._sent(self._endings(np.maximum))

    @cached_property
    def both_ways(self) -> GroupedArcs:
        """Each graph's arcs by their target, and then again by their source."""
        groups = np.stack([self._targets, self.states + self._sources])
        return self._grouped(groups, 2 * self.states, np.stack([self._sources, self._targets]))[0]

    @cached_property
    def tiles(self) -> int:
        """The most tiles that one graph takes in a frame, going forward."""
        keys = self._owners * self.states + self._targets
        arcs_in = np.bincount(keys, minlength=self._count * self.states)
        depths = arcs_in.reshape(self._count, -1, GROUPS.value).max(2)
        return int(np.ceil(depths / SLOTS.value).sum(1).max())

    @cached_property
    def by_label(self) -> tuple[GroupedArcs, Tensor]:
        """The arcs by their label, with their sources as the ends; and their targets."""
        arcs, order = self._grouped(self._labels, self.column_blocks * GROUPS.value, self._sources)
        return arcs, send(self._targets[order].astype(np.int32), self._device)

    @cached_property
    def by_source(self) -> tuple[GroupedArcs, Tensor]:
        """The arcs by their source, with their targets as the ends; and their own numbers."""
        arcs, order = self._grouped(self._sources, self.states, self._targets)
        return arcs, send(self._numbers[order], self._device)

    def _endings(self, combine: np.ufunc) -> np.ndarray:
        endings = np.full((self._count, self.states), -np.inf)
        combine.at(endings, *self._finals)
        return endings

    def _grouped(
        self, groups: np.ndarray, count: int, ends: np.ndarray
    ) -> tuple[GroupedArcs, np.ndarray]:
        """Return the arcs in `count` groups for each graph, and their order.

        `groups` and `ends` are [A], or [2, A] to have each arc in two groups.
        """
        keys = (self._owners * count + groups).ravel()
        order, sizes = keys.argsort(kind="stable"), np.bincount(keys, minlength=self._count * count)
        arcs = order % max(1, len(self._owners))
        offsets, depths = np.append(0, sizes.cumsum()), sizes.reshape(-1, GROUPS.value).max(1)
        indices = (offsets, depths, ends.ravel()[order], self._labels[arcs])
        tensors = [send(x.astype(np.int32), self._device) for x in indices]
        return GroupedArcs(*[*tensors, self._sent(self._weights[arcs])]), arcs

    def _sent(self, weights: np.ndarray) -> Tensor:
        return send(torch.from_numpy(weights).to(self._dtype), self._device)


def on_device(graphs: Sequence[Fsa], scores: Tensor) -> tuple[DeviceGraphs, Tensor]:
    """Return the batch's distinct graphs, and the number of each utterance's among them."""
    numbers = {graph: number for number, graph in enumerate(dict.fromkeys(graphs))}
    owners = send(np.array([numbers[graph] for graph in graphs], np.int32), scores.device)
    prepare = _shared_graph if len(numbers) == 1 else DeviceGraphs
    return prepare(tuple(numbers), scores.shape[2], scores.dtype, scores.device), owners


_shared_graph = lru_cache(maxsize=4)(DeviceGraphs)  # A denominator serves every batch.
