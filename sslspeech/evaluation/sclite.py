"""Aligning a hypothesis with its reference as NIST's sclite does, ties included.

Alignments of equal cost can differ in their number of errors, so the order of ties matters.
"""

from collections.abc import Sequence

import numba
import numpy as np

NOTHING = ""  # What an inserted or a deleted token is paired with.
SUBSTITUTION_COST = 4
GAP_COST = 3  # Of an insertion or a deletion.
PAIRING, INSERTION, DELETION = range(3)  # The steps, in the order that settles a tie.


def sclite_alignment(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str, str]]:
    """Return the cheapest alignment of two sequences, as (reference, hypothesis) pairs of tokens.

    Memory grows by a byte for each possible pair.
    """
    ids: dict[str, int] = {}
    numbered = (
        np.array([ids.setdefault(token, len(ids)) for token in tokens], np.int64)
        for tokens in (reference, hypothesis)
    )
    said, written = iter(reference), iter(hypothesis)
    return [
        (
            NOTHING if step == INSERTION else next(said),
            NOTHING if step == DELETION else next(written),
        )
        for step in _cheapest_steps(*numbered).tolist()
    ]


@numba.njit(cache=True, nogil=True)
def _cheapest_steps(reference: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    last_steps = np.full((len(reference) + 1, len(hypothesis) + 1), INSERTION, np.int8)
    last_steps[1:, 0] = DELETION
    costs = GAP_COST * np.arange(len(hypothesis) + 1)
    for i in range(1, len(reference) + 1):
        diagonal, costs[0] = costs[0], GAP_COST * i
        for j in range(1, len(hypothesis) + 1):
            is_wrong = reference[i - 1] != hypothesis[j - 1]
            cost, step = diagonal + SUBSTITUTION_COST * is_wrong, PAIRING
            if costs[j - 1] + GAP_COST < cost:
                cost, step = costs[j - 1] + GAP_COST, INSERTION
            if costs[j] + GAP_COST < cost:
                cost, step = costs[j] + GAP_COST, DELETION
            diagonal, costs[j], last_steps[i, j] = costs[j], cost, step

    i, j = len(reference), len(hypothesis)
    steps, first = np.empty(i + j, np.int8), i + j
    while i or j:
        first -= 1
        step = steps[first] = last_steps[i, j]
        i, j = i - (step != INSERTION), j - (step != DELETION)
    return steps[first:]
