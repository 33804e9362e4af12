"""Aligning a hypothesis with its reference as NIST's sclite does, ties included.

Alignments of equal cost can differ in their number of errors, so the order of ties matters.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numba
import numpy as np

NOTHING = ""  # What an inserted or a deleted token is paired with.
SUBSTITUTION_COST = 4
GAP_COST = 3  # Of an insertion or a deletion.
PAIRING, INSERTION, DELETION = range(3)  # The steps, in the order that settles a tie.
BLOCK_TOKENS = 2000  # A much longer text is aligned in blocks of at least this many.
ANCHOR_TOKENS = 6  # Right tokens in a row. Any good alignment passes through their middle.
# `{ a / b }` accepts either, and `@` among them is no word.
ALTERNATIVES = re.compile(r"\{([^{}]*\s/\s[^{}]*)\}")


def sclite_alignment(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str, str]]:
    """Return the cheapest alignment of two sequences, as (reference, hypothesis) pairs."""
    ids: dict[str, int] = {}
    blocks = _blocks(_numbered(reference, ids), _numbered(hypothesis, ids))
    said, written = iter(reference), iter(hypothesis)
    return [
        (
            NOTHING if step == INSERTION else next(said),
            NOTHING if step == DELETION else next(written),
        )
        for block in blocks
        for step in _cheapest_steps(*block).tolist()
    ]


def best_alternatives(
    texts: Sequence[str], hypothesis: Sequence[str], words_of: Callable[[str], Sequence[str]]
) -> list[list[str]]:
    """Return the words of consecutive references, with the alternatives that fit a hypothesis."""
    slots = [
        (number, [list(words_of(choice)) for choice in choices])
        for number, text in enumerate(texts)
        for choices in _slots(text)
    ]
    if len(slots) == len(texts):
        return [choices[0] for _, choices in slots]
    ids: dict[str, int] = {}
    written = _numbered(hypothesis, ids)
    start = GAP_COST * np.arange(len(written) + 1)
    # The least cost of all that follows each slot, for each number of the hypothesis's last words.
    following = [start]
    for _, choices in reversed(slots):
        rows = (
            _advanced(following[-1], _numbered(x[::-1], ids), written[::-1].copy()) for x in choices
        )
        following.append(reduce(np.minimum, rows))
    words: list[list[str]] = [[] for _ in texts]
    costs = start
    for (number, choices), rest in zip(slots, following[-2::-1], strict=True):
        tried = [_advanced(costs, _numbered(choice, ids), written) for choice in choices]
        best = int(np.argmin([(row + rest[::-1]).min() for row in tried]))
        costs = tried[best]
        words[number] += choices[best]
    return words


def _slots(text: str) -> list[list[str]]:
    """Divide a text into stretches, each with its alternatives. Nested ones are multiplied out."""
    while inner := re.search(
        rf"(?<=[{{/])([^{{}}/]*){ALTERNATIVES.pattern}([^{{}}/]*)(?=[/}}])", text
    ):
        flat = "/".join(f" {inner[1]} {choice} {inner[3]} " for choice in inner[2].split(" / "))
        text = text[: inner.start()] + flat + text[inner.end() :]
    parts = ALTERNATIVES.split(text)
    return [
        [re.sub(r"(?<!\S)@(?!\S)", "", x) for x in re.split(r"\s/\s", part)] if at % 2 else [part]
        for at, part in enumerate(parts)
    ]


def _numbered(tokens: Sequence[str], ids: dict[str, int]) -> np.ndarray:
    return np.array([ids.setdefault(token, len(ids)) for token in tokens], np.int64)


def _blocks(
    reference: np.ndarray, hypothesis: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut long sequences where they agree, since aligning takes a byte for each pair of tokens.

    A plain edit distance finds those places, in little memory and 64 tokens at a time.
    """
    first_said = first_written = 0
    if len(reference) * len(hypothesis) > (3 * BLOCK_TOKENS) ** 2:
        from rapidfuzz.distance import Levenshtein  # Only long texts need it.

        for run in Levenshtein.opcodes(reference.tolist(), hypothesis.tolist()):
            paired = min(run.src_end - run.src_start, run.dest_end - run.dest_start)
            for step in range(min(paired // 2, ANCHOR_TOKENS), paired + 1, BLOCK_TOKENS):
                said, written = run.src_start + step, run.dest_start + step
                is_anchor = run.tag == "equal" and paired - step >= ANCHOR_TOKENS // 2 <= step
                size = max(said - first_said, written - first_written)
                if size >= (BLOCK_TOKENS if is_anchor else 3 * BLOCK_TOKENS):
                    yield reference[first_said:said], hypothesis[first_written:written]
                    first_said, first_written = said, written
    yield reference[first_said:], hypothesis[first_written:]


@numba.njit(cache=True, nogil=True)
def _advance(costs: np.ndarray, token: int, hypothesis: np.ndarray, steps: np.ndarray) -> None:
    """Add a token to the reference, in the costs and last steps of each start of the hypothesis."""
    diagonal = costs[0]
    costs[0] += GAP_COST
    steps[0] = DELETION
    for j in range(1, len(hypothesis) + 1):
        cost, step = diagonal + SUBSTITUTION_COST * (token != hypothesis[j - 1]), PAIRING
        if costs[j - 1] + GAP_COST < cost:
            cost, step = costs[j - 1] + GAP_COST, INSERTION
        if costs[j] + GAP_COST < cost:
            cost, step = costs[j] + GAP_COST, DELETION
        diagonal, costs[j], steps[j] = costs[j], cost, step


@numba.njit(cache=True, nogil=True)
def _advanced(costs: np.ndarray, tokens: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    costs = costs.copy()
    steps = np.empty(len(costs), np.int8)
    for token in tokens:
        _advance(costs, token, hypothesis, steps)
    return costs


@numba.njit(cache=True, nogil=True)
def _cheapest_steps(reference: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    last_steps = np.full((len(reference) + 1, len(hypothesis) + 1), INSERTION, np.int8)
    costs = GAP_COST * np.arange(len(hypothesis) + 1)
    for i in range(1, len(reference) + 1):
        _advance(costs, reference[i - 1], hypothesis, last_steps[i])

    i, j = len(reference), len(hypothesis)
    steps, first = np.empty(i + j, np.int8), i + j
    while i or j:
        first -= 1
        step = steps[first] = last_steps[i, j]
        i, j = i - (step != INSERTION), j - (step != DELETION)
    return steps[first:]
