"""Dividing pronunciations among their words' letters. A letter with its phones is a graphone."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

ITERATIONS = 8
FEWEST, MOST = 2, 5  # Bounds on how many phones one letter may have.
# EM starts from these odds against a letter with no phone, and against each phone after its first.
UNUSUAL = 0.1


class Graphone(NamedTuple):
    """A letter, and the phones that it stands for in some word; a silent one has none."""

    letter: str
    phones: tuple[str, ...]


def segment(
    entries: Sequence[tuple[Sequence[str], Sequence[str]]],
) -> tuple[list[Graphone], np.ndarray, np.ndarray]:
    """Align each (letters, phones) by EM. One with too many phones, as `W` has, is left out.

    Returns the graphones, the index of each letter's own, and the length of each word that is kept.
    """
    ratios = [len(phones) / len(letters) for letters, phones in entries]
    reach = int(np.clip(np.ceil(np.quantile(ratios, 0.9)), FEWEST, MOST))
    entries = [entry for entry, ratio in zip(entries, ratios, strict=True) if ratio <= reach]
    if not entries:
        return [], np.zeros(0, np.int64), np.zeros(0, np.int64)
    (alphabet, letters, spelled), (names, phones, said) = map(_numbered, zip(*entries, strict=True))

    # chunks[j, k] numbers the k phones from phone j on.
    padded, packed = np.append(phones + 1, [0] * reach), np.zeros((len(phones), reach + 1), int)
    for k in range(reach):
        packed[:, k + 1] = packed[:, k] * (len(names) + 1) + padded[k : k + len(phones)]
    _, firsts, chunks = np.unique(packed, return_index=True, return_inverse=True)
    chunks = np.vstack([chunks.reshape(packed.shape), np.zeros(reach + 1, int)])
    starts, sizes = np.divmod(firsts, reach + 1)

    odds = np.tile(UNUSUAL ** np.abs(sizes - 1.0), (len(alphabet), 1))
    for iteration in range(ITERATIONS + 1):
        counts, chosen = _align(letters, spelled, chunks, said, odds, iteration == ITERATIONS)
        odds = (counts + 1e-9) / (counts + 1e-9).sum(1, keepdims=True)
    pairs, tokens = np.unique(letters * len(firsts) + chosen, return_inverse=True)
    graphones = [
        Graphone(alphabet[letter], tuple(names[x] for x in phones[starts[at] :][: sizes[at]]))
        for letter, at in zip(*np.divmod(pairs, len(firsts)), strict=True)
    ]
    return graphones, tokens, np.diff(spelled)


def _numbered(sequences: Sequence[Sequence[str]]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The distinct symbols, all sequences' indices into them, and where each sequence begins."""
    ids: dict[str, int] = {}
    flat = [ids.setdefault(symbol, len(ids)) for own in sequences for symbol in own]
    return list(ids), np.array(flat), np.cumsum([0, *map(len, sequences)])


@numba.njit(cache=True, nogil=True)
def _align(
    letters: np.ndarray,
    spelled: np.ndarray,
    chunks: np.ndarray,
    said: np.ndarray,
    odds: np.ndarray,
    viterbi: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Expected counts [letters, chunks] or, with `viterbi`, each letter's likeliest chunk."""
    counts, chosen = np.zeros(odds.shape), np.zeros(len(letters), np.int64)
    for w in range(len(spelled) - 1):
        word, own = letters[spelled[w] : spelled[w + 1]], chunks[said[w] : said[w + 1] + 1]
        alphas, sizes = (
            np.zeros((len(word) + 1, len(own))),
            np.zeros((len(word), len(own)), np.int8),
        )
        alphas[0, 0] = 1.0
        for i, letter in enumerate(word):
            for j in range(len(own)):
                for k in range(min(j + 1, own.shape[1])):
                    mass = alphas[i, j - k] * odds[letter, own[j - k, k]]
                    if not viterbi:
                        alphas[i + 1, j] += mass
                    elif mass > alphas[i + 1, j]:
                        alphas[i + 1, j], sizes[i, j] = mass, k

        betas, at = np.zeros(alphas.shape), len(own) - 1
        betas[-1, -1] = 1 / max(alphas[-1, -1], 1e-300)
        for i in range(len(word) - 1, -1, -1):
            chosen[spelled[w] + i] = own[at - sizes[i, at], sizes[i, at]]
            at -= sizes[i, at]
            for j in range(len(own)):
                for k in range(min(len(own) - j, own.shape[1])):
                    mass = odds[word[i], own[j, k]] * betas[i + 1, j + k]
                    betas[i, j] += mass
                    counts[word[i], own[j, k]] += alphas[i, j] * mass
    return counts, chosen
