"""What selection needs to know of a lattice (Varadarajan, Yu, Deng and Acero, section 2.1)."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import SILENCE_WORD
from sslspeech.fsa.lattice.kernels import arcs_near
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.runtime.packing import record

PERCENT = 100
OVERLAP = 0.5  # The usual share of their joint span that two confused words have in common.


@record("Hypothesis")
@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An utterance's best path, how unsure its lattice is, and its confusion pairs [M].

    Attributes:
        entropy: The entropy of the lattice's paths, in nats.
        most_entropy: The log of the number of those paths.
        confidence: The mean of its `word_confidences`, which are posteriors.
        pairs: The two labels of each pair, packed with the lower one first.
        signs: 1 where the best path has the pair's first word, else -1.
        percents: The first word's share of the pair's acoustic probability, from 1 to 99.
        posterior: The posterior of the best path's words, whatever their times.
    """

    id: str
    words: list[str]
    entropy: float
    most_entropy: float
    confidence: float
    pairs: np.ndarray
    signs: np.ndarray
    percents: np.ndarray
    posterior: float = 1.0
    word_confidences: Sequence[float] = ()
    word_times: Sequence[tuple[float, float]] = ()

    @classmethod
    def of(cls, name: str, lattice: Lattice, overlap: float) -> "Hypothesis":
        """Return the hypothesis that summarizes the lattice of the utterance `name`.

        A word is confused with each other word that shares `overlap` of their joint span. Rival
        arcs differ in length, so their own likelihoods cannot be compared. A word's acoustic
        probability is its posterior in the lattice without the language model.
        """
        acoustic = replace(lattice, lm=np.zeros_like(lattice.lm), word_bonus=0.0).posteriors()
        starts, ends = lattice.times[lattice.sources], lattice.times[lattice.targets]
        best, rivals, shares = _confusions(
            lattice.best_arcs, _shared_labels(lattice), starts, ends, acoustic, overlap
        )
        best_is_first = best < rivals
        path = lattice.best_path()
        percents = np.rint(PERCENT * np.where(best_is_first, shares, 1 - shares)).clip(
            1, PERCENT - 1
        )
        return cls(
            id=name,
            words=[word.text for word in path],
            entropy=lattice.entropy(),
            most_entropy=lattice.log_paths(),
            confidence=sum(word.confidence for word in path) / len(path) if path else 0.0,
            pairs=np.minimum(best, rivals) << 32 | np.maximum(best, rivals),
            signs=np.where(best_is_first, 1, -1).astype(np.int8),
            percents=percents.astype(np.uint8),
            posterior=lattice.sentence_posterior(),
            word_confidences=[word.confidence for word in path],
            word_times=[(word.start, word.end) for word in path],
        )


def _shared_labels(lattice: Lattice) -> np.ndarray:
    """Return the arcs' labels, such that a word has the same one in every lattice."""
    labels = lattice.labels.astype(np.int64)
    if not lattice.own_symbols:
        return labels
    hashes = np.array([zlib.crc32(symbol.encode()) >> 2 for symbol in lattice.symbols])
    return np.where(labels > SILENCE_WORD, hashes[labels] + SILENCE_WORD + 1, labels)


@numba.njit(cache=True, nogil=True)
def _confusions(
    best: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    posteriors: np.ndarray,
    overlap: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each confusion pair, the best path's word, its rival, and the former's share."""
    chosen, rivals, shares, longest = [0][:0], [0][:0], [0.0][:0], (ends - starts).max()
    for arc in best:
        best_label = labels[arc]
        masses = {best_label: 1e-300}
        first, last = arcs_near(starts, longest, starts[arc], ends[arc])
        for a in range(first, last):
            common = min(ends[a], ends[arc]) - max(starts[a], starts[arc])
            joint = max(ends[a], ends[arc]) - min(starts[a], starts[arc])
            if labels[a] > SILENCE_WORD and common >= overlap * joint - 1e-9:
                masses[labels[a]] = masses.get(labels[a], 0.0) + posteriors[a]
        for label, mass in masses.items():
            if label != best_label:
                chosen.append(best_label)
                rivals.append(label)
                shares.append(masses[best_label] / (masses[best_label] + mass))
    return np.array(chosen), np.array(rivals), np.array(shares)
