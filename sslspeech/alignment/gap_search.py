"""A Viterbi search along a chain of words, which may leave it and come back at any later word.

Scores are relative to those of unknown speech, so a path gains nothing while it is in a gap. As in
the local alignment of two texts, it pays to open and to close one, and a little per word passed.
"""

import numba
import numpy as np

from sslspeech.alignment.chain import PAUSE, Chain

NARROW = 2_000  # How many of the chain's states are searched beyond the best path.
WIDE = 200_000  # The same while nothing matches, and the most that are searched behind it.
BEAM = 1500.0  # A path may have jumped to a repeated sentence, so those behind it are kept.
LOST = 0.2  # Nothing matches if the best path gains less than this per frame of speech.
NO_LINK = -1
PREVIOUS, WORD, START, END = range(4)  # The columns of a link, which records a word on a path.


class GapSearch:
    """A search that takes a recording's scores a block at a time, in a band around its best path.

    Args:
        costs: [N + 1], of opening or closing a gap before each word, and after the last.
        skip: The cost of each word that a gap passes over.
    """

    def __init__(self, chain: Chain, costs: np.ndarray, skip: float) -> None:
        self.chain = chain
        self.costs = costs
        self.skip = skip
        states, pauses = len(chain.columns), len(chain.pauses)
        # Each state's score, and its origin: a link in the high 32 bits, and a frame in the low.
        self._tokens = np.full(states, -np.inf), np.full(states, NO_LINK << 32)
        self._tokens[0][0] = 0.0
        # The score and the last link of the path that is in a gap before each word.
        self._gaps = np.full(pauses, -np.inf), np.full(pauses, NO_LINK)
        self._gaps[0][0] = -costs[0]
        self._links = np.empty((1024, 4), np.int32)
        self._used = 0  # Rows of the links.
        self._frame = 0
        self._span = (0, 0)  # The first and the last word of the band.
        self._reach = WIDE

    def advance(self, scores: np.ndarray) -> None:
        """Consume the next frames, [T, columns]: some seconds of them."""
        first, last = self._span
        pauses = self.chain.pauses
        token_scores, origins = self._tokens
        gap_scores, gap_links = self._gaps
        before = gap_scores[first : last + 1].copy()
        leader = first + int(before.argmax())
        is_in_beam = before > before.max() - BEAM
        behind = first + int(is_in_beam.argmax())
        low = max(behind, self.chain.word_at(pauses[leader] - WIDE))
        high = self.chain.word_at(pauses[leader] + self._reach)
        token_scores[pauses[high] + 1 : pauses[last] + 1] = -np.inf
        self._links, self._used = _advance(
            scores,
            self._frame,
            *self.chain,
            self.costs,
            self.skip,
            low,
            high,
            token_scores,
            origins,
            gap_scores,
            gap_links,
            self._links,
            self._used,
        )
        self._frame += len(scores)
        self._span = (low, high)
        gain = gap_scores[low : high + 1].max() - before.max()
        self._reach = WIDE if gain < LOST * (scores[:, PAUSE] < 0).sum() else NARROW
        self._drop_dead_links()

    def _drop_dead_links(self) -> None:
        low, high = self._span
        pauses = self.chain.pauses
        states = slice(pauses[low], pauses[high] + 1)
        origins = self._tokens[1][states]
        gap_links = self._gaps[1][low : high + 1]
        origins[np.isinf(self._tokens[0][states])] = NO_LINK << 32
        places = _compact(self._links[: self._used], np.append(origins >> 32, gap_links))
        origins[:] = (places[origins >> 32] << 32) | (origins & 0xFFFFFFFF)
        gap_links[:] = places[gap_links]
        self._gaps[0][high + 1 :] = -np.inf
        self._used = places.max() + 1

    def best_path(self) -> np.ndarray:
        """Return each word's first frame and the one after its last, [N, 2]; -1 if in a gap."""
        self.advance(np.zeros((1, self.chain.columns[0] + 1), np.float32))  # Ends the last word.
        gaps, links = self._gaps
        scores, origins = self._tokens
        low, high = self._span
        ending = gaps - self.skip * np.arange(len(gaps))[::-1] - self.costs[-1]
        link = links[low + ending[low : high + 1].argmax()]
        if scores[-1] >= ending[low : high + 1].max():
            link = origins[-1] >> 32
        spans = np.full((len(gaps) - 1, 2), -1)
        while link != NO_LINK:
            link, word, start, end = self._links[link].tolist()
            spans[word] = start, end
        return spans


@numba.njit(cache=True, nogil=True)
def _advance(
    scores: np.ndarray,
    first_frame: int,
    columns: np.ndarray,
    pauses: np.ndarray,
    forks: np.ndarray,
    costs: np.ndarray,
    skip: float,
    low: int,
    high: int,
    tokens: np.ndarray,
    origins: np.ndarray,
    gaps: np.ndarray,
    gap_links: np.ndarray,
    links: np.ndarray,
    used: int,
) -> tuple[np.ndarray, int]:
    """Advance `tokens` and `gaps` in place over a block of frames; return `links` and `used`.

    A token's origin packs its path's last link and the frame at which it entered its word.
    """
    one = np.uint64(1)
    for t in range(len(scores)):
        frame, now = scores[t], first_frame + t
        if used + high - low + 1 > len(links):
            links = np.concatenate((links, np.empty((len(links) + high - low, 4), np.int32)))
        ended, ended_origin = -np.inf, 0
        for word in range(low, high + 1):
            pause = pauses[word]
            best, link = tokens[pause], origins[pause] >> 32
            if word > low and gaps[word - 1] - skip > gaps[word]:
                gaps[word], gap_links[word] = gaps[word - 1] - skip, gap_links[word - 1]
            if gaps[word] - costs[word] > best:
                best, link = gaps[word] - costs[word], gap_links[word]
            if ended > best:
                links[used, PREVIOUS], links[used, WORD] = ended_origin >> 32, word - 1
                links[used, START], links[used, END] = ended_origin & 0xFFFFFFFF, now
                best, link, used = ended, used, used + 1
            if best - costs[word] > gaps[word]:
                gaps[word], gap_links[word] = best - costs[word], link

            entry = link << 32 | now
            tokens[pause], origins[pause] = best + frame[columns[pause]], entry
            ended, arriving, arriving_origin = -np.inf, best, entry
            stop = pauses[word + 1] if word < high else pause
            for state in range(np.uint64(pause) + one, np.uint64(stop)):
                if forks[state]:
                    if arriving > ended:
                        ended, ended_origin = arriving, arriving_origin
                    arriving, arriving_origin = best, entry
                staying, origin = tokens[state], origins[state]
                tokens[state] = max(staying, arriving) + frame[columns[state]]
                origins[state] = origin if staying >= arriving else arriving_origin
                arriving, arriving_origin = staying, origin
            if arriving > ended:
                ended, ended_origin = arriving, arriving_origin
    return links, used


@numba.njit(cache=True, nogil=True)
def _compact(links: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Move the links that lead to `live` ones to the front. Return each one's place, then -1."""
    places, kept = np.full(len(links) + 1, NO_LINK), np.zeros(len(links) + 1, np.bool_)
    kept[live] = True
    for later in range(len(links) - 1, -1, -1):
        kept[links[later, PREVIOUS]] |= kept[later]
    for place, link in enumerate(np.flatnonzero(kept[:-1])):
        links[place], places[link] = links[link], place
        links[place, PREVIOUS] = places[links[place, PREVIOUS]]
    return places
