"""Dividing pronunciations among their words' letters. A letter with its phones is a graphone."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

ITERATIONS = 8
FEWEST = 2  # The limit on one letter's phones suits the lexicon, but is at least this.
MOST = 5  # The highest that this limit may be.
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
    spellings, pronunciations = zip(*entries, strict=True)
    alphabet, letters, letter_offsets = _numbered(spellings)
    names, phones, phone_offsets = _numbered(pronunciations)

    # chunks[j, k] numbers the k phones from phone j on.
    padded = np.append(phones + 1, [0] * reach)
    packed = np.zeros((len(phones), reach + 1), int)
    for k in range(reach):
        packed[:, k + 1] = packed[:, k] * (len(names) + 1) + padded[k : k + len(phones)]
    _, firsts, chunks = np.unique(packed, return_index=True, return_inverse=True)
    chunks = np.vstack([chunks.reshape(packed.shape), np.zeros(reach + 1, int)])
    starts, sizes = np.divmod(firsts, reach + 1)

    odds = np.tile(UNUSUAL ** np.abs(sizes - 1.0), (len(alphabet), 1))
    for iteration in range(ITERATIONS + 1):
        is_last = iteration == ITERATIONS
        counts, chosen = _align(letters, letter_offsets, chunks, phone_offsets, odds, is_last)
        odds = (counts + 1e-9) / (counts + 1e-9).sum(1, keepdims=True)
    pairs, tokens = np.unique(letters * len(firsts) + chosen, return_inverse=True)
    graphones = []
    for letter, chunk in zip(*np.divmod(pairs, len(firsts)), strict=True):
        chunk_phones = phones[starts[chunk] : starts[chunk] + sizes[chunk]]
        graphones.append(Graphone(alphabet[letter], tuple(names[x] for x in chunk_phones)))
    return graphones, tokens, np.diff(letter_offsets)


def _numbered(sequences: Sequence[Sequence[str]]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the distinct symbols, all sequences' indices into them, and where each one begins."""
    ids: dict[str, int] = {}
    flat = [ids.setdefault(symbol, len(ids)) for sequence in sequences for symbol in sequence]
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
    """Return expected counts [letters, chunks], and each letter's likeliest chunk if `viterbi`.

    `spelled` and `said` hold where each word begins in `letters` and in `chunks`.
    """
    counts, chosen = np.zeros(odds.shape), np.zeros(len(letters), np.int64)
    for w in range(len(spelled) - 1):
        word, spans = letters[spelled[w] : spelled[w + 1]], chunks[said[w] : said[w + 1] + 1]
        alphas, sizes = (
            np.zeros((len(word) + 1, len(spans))),
            np.zeros((len(word), len(spans)), np.int8),
        )
        alphas[0, 0] = 1.0
        for i, letter in enumerate(word):
            for j in range(len(spans)):
                for k in range(min(j + 1, spans.shape[1])):
                    mass = alphas[i, j - k] * odds[letter, spans[j - k, k]]
                    if not viterbi:
                        alphas[i + 1, j] += mass
                    elif mass > alphas[i + 1, j]:
                        alphas[i + 1, j], sizes[i, j] = mass, k

        betas, end = np.zeros(alphas.shape), len(spans) - 1
        betas[-1, -1] = 1 / max(alphas[-1, -1], 1e-300)
        for i in range(len(word) - 1, -1, -1):
            chosen[spelled[w] + i] = spans[end - sizes[i, end], sizes[i, end]]
            end -= sizes[i, end]
            for j in range(len(spans)):
                for k in range(min(len(spans) - j, spans.shape[1])):
                    mass = odds[word[i], spans[j, k]] * betas[i + 1, j + k]
                    betas[i, j] += mass
                    counts[word[i], spans[j, k]] += alphas[i, j] * mass
    return counts, chosen
