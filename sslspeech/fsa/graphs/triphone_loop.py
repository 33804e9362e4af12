"""A unigram model of frequent triphones and of lone phones (Zhuang and others, section 2.2).

Any entry may follow any other, whatever its context says, and is recognized as its centre phone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sslspeech.fsa.graphs import context, phone_graph
from sslspeech.fsa.graphs.arcs import SILENCE_WORD, HmmGraph
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.grammar import Grammar
from sslspeech.fsa.lm.ngram import NgramLM

# As a context, it selects the last column of the questions, which `with_monophones` adds.
ANY = -1
MAX_TRIPHONES = 4000


@dataclass(frozen=True, eq=False)
class Triphones:
    """Triphones as rows of (left, centre, right) [N, 3], and how often each occurs [N]."""

    windows: np.ndarray
    counts: np.ndarray

    @classmethod
    def summed(cls, windows: np.ndarray, counts: np.ndarray) -> "Triphones":
        """Return the triphones with equal rows merged and their counts summed, commonest first."""
        distinct, index = np.unique(windows, axis=0, return_inverse=True)
        totals = np.bincount(index.ravel(), counts)
        order = np.argsort(-totals, kind="stable")
        return cls(distinct[order], totals[order])

    @classmethod
    def count(cls, sequences: Sequence[np.ndarray]) -> "Triphones":
        """Count the triphones in sequences of `context.symbol`s, except pauses and noises."""
        windows = np.concatenate([context.windows_of(symbols, 3)[:, :3] for symbols in sequences])
        windows = windows[windows[:, 1] > context.NOISE]
        return cls.summed(windows, np.ones(len(windows)))

    def vocabulary(self, size: int) -> "Triphones":
        """Return the `size` commonest triphones, with the rest counted as their centre phones."""
        windows = self.windows.copy()
        windows[min(size, MAX_TRIPHONES) :, ::2] = ANY
        return self.summed(windows, self.counts)

    def with_phones(self, first: int, shares: Sequence[float]) -> "Triphones":
        """Return the triphones plus lone phones numbered from `first`, with `shares` of counts."""
        windows = [[ANY, first + index, ANY] for index in range(len(shares))]
        counts = np.append(self.counts, self.counts.sum() * np.array(shares))
        return self.summed(np.vstack([self.windows, windows]), counts)

    def mapped(self, surrogates: np.ndarray, modeled: "Triphones") -> "Triphones":
        """Return the triphones in another model's phones, which `surrogates` gives for each.

        Each stays a triphone if it is among the `modeled`, or else is a diphone or a lone phone. A
        diphone is modeled by the commonest triphone that contains it.
        """
        known: dict[tuple[int, int, int], list[int]] = {}
        for left, centre, right in modeled.windows.tolist():
            for key in ((left, centre, right), (left, centre, ANY), (ANY, centre, right)):
                known.setdefault(key, [left, centre, right])
        windows = [
            known.get((left, centre, right))
            or known.get((left, centre, ANY))
            or known.get((ANY, centre, right))
            or [ANY, centre, ANY]
            for left, centre, right in np.append(surrogates, ANY)[self.windows].tolist()
        ]
        spoken = np.array(windows)[:, 1] > context.NOISE
        return self.summed(np.array(windows)[spoken], self.counts[spoken])


def with_monophones(tree: ContextTree) -> ContextTree:
    """Return a triphone tree that also sends the context `ANY` to further pdfs.

    Those follow the tree's own, in the order of a context-free tree's.
    """
    lone = ContextTree.independent(tree.sizes)
    count = len(tree.nodes)
    leaves = lone.nodes + np.array([0, tree.pdfs, 0, 0])
    questions = np.pad(tree.questions, ((0, 1), (0, 1)))
    questions[-1, ANY] = True
    gates = np.zeros_like(leaves)
    gates[:, 1] = len(tree.questions)
    gates[:, 2] = count + np.arange(lone.pdfs)
    gates[:, 3] = tree.roots[tree.roots >= 0]
    roots = np.where(lone.roots >= 0, lone.roots + count + lone.pdfs, -1)
    return ContextTree(3, tree.sizes, roots, np.concatenate([tree.nodes, leaves, gates]), questions)


class TriphoneLoop(Grammar):
    """The grammar of a unigram of triphones and lone phones, for a tree from `with_monophones`."""

    def __init__(self, lm: NgramLM, phones: Sequence[str], vocabulary: Triphones) -> None:
        entries = phone_graph.phone_entries(phones)
        super().__init__(lm.up_to(1), entries, noisy=True)
        self.is_phonetic = True
        self.vocabulary = vocabulary
        self._labels = np.array(
            [self.symbols.index(x) if x in entries else SILENCE_WORD for x in phones]
        )

    def _graph(self, tree: ContextTree) -> HmmGraph:
        """Return the loop's graph. Each distinct sequence of tied states is a new tree's phone."""
        pauses = [[context.SILENCE, x, context.SILENCE] for x in (context.SILENCE, context.NOISE)]
        windows = np.pad(np.concatenate([pauses, self.vocabulary.windows]), ((0, 0), (0, 1)))
        pdfs, first, index = np.unique(
            tree.lookup(windows), return_index=True, return_inverse=True, axis=0
        )
        counts = self.vocabulary.counts
        centres = windows[first, 1]
        shares = counts / counts.sum()
        # A phone costs as much on average as if it had one entry, whatever the vocabulary's size.
        given_centre = counts / np.bincount(windows[2:, 1], counts)[windows[2:, 1]]
        shares = shares * np.exp(-shares @ np.log(given_centre))
        shares = np.bincount(index.ravel(), np.append([1, 1], shares))

        arcs = np.zeros((len(pdfs), 5), np.int64)
        weights = np.zeros((len(pdfs), 2))
        arcs[:, phone_graph.SYMBOL] = context.PLACES * np.arange(len(pdfs))
        arcs[:, phone_graph.WORD] = self._labels[centres]
        weights[:, phone_graph.LM] = np.log(shares)
        pause_costs = phone_graph.PAUSE.cost, phone_graph.NOISE.cost
        weights[index.ravel()[:2], phone_graph.COST] = pause_costs
        flat = ContextTree.independent(tree.sizes[centres])
        flat.nodes[:, 1] = pdfs[pdfs >= 0]
        graph = expand(phone_graph.PhoneGraph(arcs, weights, np.zeros(1)), flat)
        return replace(graph, symbols=context.PLACES * centres[graph.symbols // context.PLACES])
