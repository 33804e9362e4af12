"""Random graphs, and brute force over their paths."""

import numpy as np

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.graphs.context import ContextTree, windows_of
from sslspeech.fsa.lattice.word_lattice import Lattice

SYMBOLS = ["<eps>", "<sil>", "a", "b", "c"]


def random_fsa(seed, states=4, arcs=9, columns=3):
    """Cyclic, with parallel arcs; some have no path of a given length."""
    random = np.random.default_rng(seed)
    rows = [(*random.integers(states, size=2), random.integers(columns)) for _ in range(arcs)]
    rows += [
        (0, random.integers(states), 0),
        *((s, states, -1) for s in random.choice(states, 2, False)),
    ]
    sources, targets, labels = np.array(sorted(rows), np.int32).T.copy()
    return Fsa(states + 1, sources, targets, labels, random.normal(size=len(rows)))


def frame_paths(fsa, scores):
    """Every complete path for `scores` [T, C], as (total, arcs with the final one last)."""
    paths = [(0.0, 0, ())]
    for frame in [*scores, None]:
        paths = [
            (
                total + fsa.scores[a] + (0 if frame is None else frame[fsa.labels[a]]),
                fsa.targets[a],
                (*arcs, a),
            )
            for total, state, arcs in paths
            for a in np.flatnonzero(
                (fsa.sources == state) & ((fsa.labels == -1) == (frame is None))
            )
        ]
    return [(total, arcs) for total, _, arcs in paths]


def random_lattice(seed, engine, states=7):
    random = np.random.default_rng(seed)
    ends = [(s, s + 1) for s in range(states - 2)]
    ends += [tuple(sorted(random.choice(states - 1, 2, False))) for _ in range(8)]
    rows = [(*pair, random.integers(1, len(SYMBOLS))) for pair in ends]
    rows += [(states - 2, states - 1, -1), (states - 3, states - 1, -1)]
    arrays = np.array(sorted(rows), np.int32).T.copy()
    scores = (
        random.normal(-20, 4, len(rows)) * (arrays[1] - arrays[0]),
        random.normal(-1, 0.5, len(rows)),
    )
    return Lattice(SYMBOLS, *arrays, *scores, np.arange(states) / 10, 4.0, 0.3, engine=engine)


def lattice_paths(lattice):
    """Every path, as (total, words, arcs)."""
    scores = (
        lattice.acoustic / lattice.lm_weight
        + lattice.lm
        + lattice.word_bonus * (lattice.labels > 1)
    )

    def onward(state):
        if state == len(lattice.times) - 1:
            yield ()
        for a in np.flatnonzero(lattice.sources == state):
            yield from ((a, *rest) for rest in onward(lattice.targets[a]))

    return [
        (
            scores[list(arcs)].sum(),
            tuple(lattice.symbols[x] for x in lattice.labels[list(arcs)] if x > 1),
            arcs,
        )
        for arcs in onward(0)
    ]


def random_tree(seed, width, sizes):
    """Each state of each phone but the first two asks up to three random questions."""
    random, base = np.random.default_rng(seed), ContextTree.independent(np.array(sizes))
    nodes, questions = base.nodes.tolist(), random.random((12, max(4, len(sizes)))) < 0.5
    leaves = np.flatnonzero(base.phone_of_pdfs > 1).tolist()
    for _ in range(2 * len(leaves) * (width > 1)):
        slot = random.choice([s for s in range(width + 1) if s != width // 2])
        nodes[leaves.pop(0)] = [slot, random.integers(12), len(nodes), len(nodes) + 1]
        leaves += [len(nodes), len(nodes) + 1]
        nodes += [[-1, 0, 0, 0], [-1, 0, 0, 0]]
    table = np.array(nodes)
    table[table[:, 0] < 0, 1] = np.arange((table[:, 0] < 0).sum())
    return ContextTree(width, base.sizes, base.roots, table, questions)


def sequence_score(symbols, tree, scores, combine):
    """Frames [T, 2 P] against one sequence of phones, by the textbook recursion."""
    pdfs = tree.lookup(windows_of(np.array(symbols), tree.width)).ravel()
    pdfs = pdfs[pdfs >= 0]
    alpha = np.full(len(pdfs) + 1, -np.inf)
    alpha[0] = 0
    for frame in scores:
        alpha = np.append(
            -np.inf, combine(alpha[1:] + frame[2 * pdfs], alpha[:-1] + frame[2 * pdfs + 1])
        )
    return alpha[-1]


def columns_of(graph, scores):
    """Scores [T, 2 P] as the columns of a graph's own labels."""
    return np.ascontiguousarray(
        scores.reshape(len(scores), -1, 2)[:, graph.pdfs].reshape(len(scores), -1)
    )
