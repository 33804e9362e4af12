"""Phones in context: how many HMM states each has, and which tied state each of those is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

# Every table of phones starts with these two, which ignore context.
SILENCE = 0
NOISE = 1

# A phone's place in its word.
INSIDE = 0  # Neither first nor last.
BEGIN = 1  # The first of several.
END = 2  # The last of several.
ALONE = 3  # The only one, which is BEGIN + END.
PLACES = 4
MAX_PHONES = 1000


def symbol(phone: int, index: int = 0, length: int = 1) -> int:
    """Return one number for a phone and its place, as phone `index` of a word of `length`."""
    place = INSIDE
    if index == 0:
        place += BEGIN
    if index == length - 1:
        place += END
    return PLACES * phone + place


@dataclass(frozen=True, eq=False)
class ContextTree:
    """Decision trees from a phone's state and its neighbours to a tied state (a pdf).

    Attributes:
        width: Phones of context: 1, 3 or 5. Beyond an utterance's ends they are silence.
        sizes: [phones], the number of left-to-right states of each.
        roots: [phones, most states], the first node for each state of each phone.
        nodes: [nodes, 4]: slot, question, node if yes, node if no. The slot is an index into the
            window of phones, or `width` to ask about the place. A leaf is (-1, pdf, 0, 0).
        questions: [questions, phones], sets of phones or of places.
    """

    width: int
    sizes: np.ndarray
    roots: np.ndarray
    nodes: np.ndarray
    questions: np.ndarray

    @classmethod
    def independent(cls, sizes: np.ndarray) -> "ContextTree":
        """Return the tree that has a pdf for each state of each phone, whatever the context."""
        exists = np.arange(sizes.max()) < sizes[:, None]
        roots = np.where(exists, exists.cumsum().reshape(exists.shape) - 1, -1)
        nodes = np.zeros((sizes.sum(), 4), np.int64)
        nodes[:, 0] = -1  # Every node is a leaf.
        nodes[:, 1] = np.arange(len(nodes))
        return cls(1, sizes, roots, nodes, np.zeros((0, max(len(sizes), PLACES)), bool))

    def with_phones(self, like: Sequence[int], states: int) -> "ContextTree":
        """Return the tree with a further phone for each of `like`, of `states` states each.

        The new phones ignore context. As a context, each counts as its phone in `like`.
        """
        added = self.independent(np.full(len(like), states))
        count = len(self.sizes)
        roots = np.full((len(like), self.roots.shape[1]), -1)
        roots[:, :states] = added.roots + len(self.nodes)
        return ContextTree(
            self.width,
            np.append(self.sizes, added.sizes),
            np.vstack([self.roots, roots]),
            np.vstack([self.nodes, added.nodes + np.array([0, self.pdfs, 0, 0])]),
            np.insert(self.questions, [count] * len(like), self.questions[:, like], 1),
        )

    @property
    def pdfs(self) -> int:
        """The number of tied states."""
        return int((self.nodes[:, 0] < 0).sum())

    @cached_property
    def phone_of_pdfs(self) -> np.ndarray:
        """The phone that each tied state belongs to, [pdfs]."""
        phones = np.empty(self.pdfs, np.int64)
        owners, positions = np.nonzero(self.roots >= 0)
        nodes = self.nodes[self.roots[owners, positions]]
        while len(nodes):
            leaf = nodes[:, 0] < 0
            phones[nodes[leaf, 1]] = owners[leaf]
            nodes = self.nodes[nodes[~leaf, 2:].ravel()]  # Both children of each question.
            owners = owners[~leaf].repeat(2)
        return phones

    def lookup(self, windows: np.ndarray) -> np.ndarray:
        """Return the pdfs [N, most states] of `windows_of`'s rows; -1 beyond a phone's states."""
        return _lookup(self.roots, self.nodes, self.questions, windows)


def windows_of(symbols: np.ndarray, width: int) -> np.ndarray:
    """Return each symbol's window of phones and then its place in the word, [N, width + 1]."""
    phones = np.full(len(symbols) + width - 1, SILENCE, np.int64)
    phones[width // 2 : width // 2 + len(symbols)] = symbols // PLACES
    columns = [phones[i : i + len(symbols)] for i in range(width)]
    return np.column_stack([*columns, symbols % PLACES])


@numba.njit(cache=True, nogil=True)
def find_pdf(nodes: np.ndarray, questions: np.ndarray, node: int, window: np.ndarray) -> int:
    """Return the pdf of the leaf that a window of phones reaches from `node`."""
    while nodes[node, 0] >= 0:
        node = nodes[node, 2 if questions[nodes[node, 1], window[nodes[node, 0]]] else 3]
    return nodes[node, 1]


@numba.njit(cache=True, nogil=True)
def _lookup(
    roots: np.ndarray, nodes: np.ndarray, questions: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    pdfs = np.full((len(windows), roots.shape[1]), -1, np.int64)
    for n, window in enumerate(windows):
        for position, root in enumerate(roots[window[len(window) // 2 - 1]]):
            if root >= 0:
                pdfs[n, position] = find_pdf(nodes, questions, root, window)
    return pdfs
