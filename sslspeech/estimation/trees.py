"""Growing the decision trees that tie context-dependent states (Young and others, 1994)."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sslspeech.features.batches import SpeechBatch
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.alignment import Alignment
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.runtime import ranks

MIN_FRAMES_PER_LEAF = 50
VARIANCE_FLOOR = 0.01
EQUAL_GAINS = 1e-4
MERGE_EVERY = 20_000  # Rows, or as many as are merged already.
PLACE_QUESTIONS = (
    *((context.BEGIN, context.ALONE), (context.END, context.ALONE)),
    *((place,) for place in range(context.PLACES)),
)


@dataclass(frozen=True)
class ContextStatistics:
    """For each state of each phone in each context seen.

    Attributes:
        contexts: [N, width + 2]: the window of phones, the place in the word, the state.
        moments: [N, 1 + 2 D]: frames, their sum, and the sum of their squares.
    """

    contexts: np.ndarray
    moments: np.ndarray

    @classmethod
    def collect(
        cls, batches: Iterable[SpeechBatch], alignments: Mapping[str, Alignment], width: int
    ) -> "ContextStatistics":
        """From each rank's projected batches, and their alignments."""
        parts, held = [], 0
        for batch in batches:
            for frames, utterance in zip(batch.frames.cpu().numpy(), batch.utterances, strict=True):
                if alignment := alignments.get(utterance.id):
                    parts.append(cls._of_utterance(frames, alignment, width))
                    held += len(parts[-1].moments)
            if held > MERGE_EVERY and held > len(parts[0].moments):
                parts, held = [cls._merged(parts)], 0
        own = [cls._merged(parts)] if parts else []
        return cls._merged([part for parts in ranks.all_gather(own) for part in parts])

    @classmethod
    def _of_utterance(
        cls, frames: np.ndarray, alignment: Alignment, width: int
    ) -> "ContextStatistics":
        phones, states = np.nonzero(alignment.durations)
        counts = alignment.durations[phones, states]
        frames = frames[: counts.sum()].astype(np.float64)
        sums = np.add.reduceat(np.hstack([frames, frames**2]), counts.cumsum() - counts)
        windows = context.windows_of(alignment.symbols, width)
        return cls(np.column_stack([windows[phones], states]), np.column_stack([counts, sums]))

    @classmethod
    def _merged(cls, parts: Sequence["ContextStatistics"]) -> "ContextStatistics":
        contexts = np.concatenate([part.contexts for part in parts])
        keys = np.ravel_multi_index(tuple(contexts.T), contexts.max(0) + 1)
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        moments = np.concatenate([part.moments for part in parts])
        return cls(contexts[first], _sums(index, moments, len(first)))


class Tying(NamedTuple):
    """A tree, and its tied states' moments [P, 1 + 2 D] and coarser cluster [P]."""

    tree: ContextTree
    moments: np.ndarray
    clusters: np.ndarray


def log_likelihood(moments: np.ndarray) -> np.ndarray:
    """Of frames under their own diagonal Gaussian, up to a constant per frame."""
    counts = moments[..., :1].clip(min=1e-10)
    sums, squares = np.split(moments[..., 1:], 2, -1)
    variances = (squares / counts - (sums / counts) ** 2).clip(min=VARIANCE_FLOOR)
    return np.asarray(-0.5 * moments[..., 0] * np.log(variances).sum(-1))


def cluster_questions(statistics: ContextStatistics, sizes: np.ndarray) -> list[frozenset[int]]:
    """Every set formed by merging phones bottom-up: by their first, their last and all states."""
    phones = statistics.contexts[:, statistics.contexts.shape[1] // 2 - 1]
    states, questions = statistics.contexts[:, -1], dict[frozenset[int], None]()
    for chosen in (states == 0, states == sizes[phones] - 1, states >= 0):
        moments = _sums(phones[chosen], statistics.moments[chosen], len(sizes))
        clusters = [frozenset([phone]) for phone in range(len(sizes))]
        questions |= dict.fromkeys(clusters)
        own = log_likelihood(moments)
        losses = np.stack(
            [own + own[i] - log_likelihood(moments + x) for i, x in enumerate(moments)]
        )
        np.fill_diagonal(losses, np.inf)
        for _ in range(len(sizes) - 2):
            kept, gone = np.unravel_index(losses.argmin(), losses.shape)
            clusters[kept] |= clusters[gone]
            questions[clusters[kept]] = None
            moments[kept] += moments[gone]
            own[kept], own[gone] = log_likelihood(moments[kept]), np.inf
            merged = log_likelihood(moments + moments[kept])
            losses[kept] = losses[:, kept] = own + own[kept] - merged
            losses[gone] = losses[:, gone] = losses[kept, kept] = np.inf
    return list(questions)


def grow_tree(
    statistics: ContextStatistics,
    sizes: np.ndarray,
    phone_sets: Sequence[Iterable[int]],
    leaves: int,
    clusters: int,
    places: bool = True,
) -> Tying:
    """Split the leaf that gains the most likelihood, until there are `leaves`.

    The leaves that exist once there are `clusters` of them are the coarser clustering.
    """
    contexts, moments = statistics.contexts, statistics.moments
    width, base = contexts.shape[1] - 2, ContextTree.independent(sizes)
    questions = np.zeros((len(phone_sets) + len(PLACE_QUESTIONS), base.questions.shape[1]), bool)
    for row, members in zip(questions, [*phone_sets, *PLACE_QUESTIONS], strict=True):
        row[list(members)] = True
    about_phones, about_places = np.split(np.arange(len(questions)), [len(phone_sets)])
    asked = {slot: about_phones for slot in range(width) if slot != width // 2}
    asked |= {width: about_places} if places else {}

    nodes, heap = base.nodes.tolist(), list[tuple[float, int, int, int]]()
    roots = base.roots[contexts[:, width // 2], contexts[:, -1]]
    rows = {node: np.flatnonzero(roots == node) for node in range(len(nodes))}
    cluster_of = {node: node for node in rows}

    def consider(node: int) -> None:
        own, options = rows[node], []
        total = moments[own].sum(0)
        for slot, listed in asked.items() if total[0] >= 2 * MIN_FRAMES_PER_LEAF else ():
            yes = questions[listed] @ _sums(contexts[own, slot], moments[own], questions.shape[1])
            gains = log_likelihood(yes) + log_likelihood(total - yes) - log_likelihood(total)
            gains[np.minimum(yes[:, 0], total[0] - yes[:, 0]) < MIN_FRAMES_PER_LEAF] = 0
            # Questions that divide the frames alike differ only by rounding. The first one wins.
            best = (gains > gains.max() - EQUAL_GAINS).argmax()
            options.append((-round(gains[best] / EQUAL_GAINS), node, slot, int(listed[best])))
        if options and min(options)[0] < 0:
            heapq.heappush(heap, min(options))

    for node in np.flatnonzero(base.phone_of_pdfs > context.NOISE).tolist():
        consider(node)
    while heap and len(rows) < leaves:
        _, node, slot, question = heapq.heappop(heap)
        coarse, own, parent = len(rows) < clusters, rows.pop(node), cluster_of.pop(node)
        nodes[node] = [slot, question, len(nodes), len(nodes) + 1]
        yes = questions[question, contexts[own, slot]]
        for child, part in enumerate((own[yes], own[~yes]), len(nodes)):
            nodes.append([-1, 0, 0, 0])
            rows[child], cluster_of[child] = part, child if coarse else parent
            consider(child)

    # Number the leaves by phone and then by cluster, so that each kind of codebook is a run.
    table, order = np.array(nodes), np.array(list(rows))
    table[order, 1] = np.arange(len(order))
    phones = ContextTree(width, sizes, base.roots, table, questions).phone_of_pdfs
    order = order[np.lexsort(np.array([list(cluster_of.values()), phones]))]
    table[order, 1] = np.arange(len(order))
    changes = np.diff([cluster_of[node] for node in order], prepend=cluster_of[order[0]]) != 0
    leaf_moments = np.stack([moments[rows[node]].sum(0) for node in order])
    tree = ContextTree(width, sizes, base.roots, table, questions)
    return Tying(tree, leaf_moments, changes.cumsum())


def _sums(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    cells = (index[:, None] * values.shape[1] + np.arange(values.shape[1])).ravel()
    sums = np.bincount(cells, values.ravel(), count * values.shape[1])
    return sums.reshape(count, -1).astype(float)
