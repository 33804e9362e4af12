"""Choosing the LM weight and the word bonus under which lattices have the fewest errors."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from sslspeech.data.corpus import Utterance
from sslspeech.evaluation.error_rates import count_mistakes
from sslspeech.fsa.lattice.word_lattice import Lattice

AUTO_LM_WEIGHTS = (4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 12.0, 14.0, 16.0, 18.0, 20.0, 23.0, 26.0)
AUTO_BONUSES = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0)
# The best weights of an open vocabulary vary little, so leaving them takes this much more evidence.
OPEN_CAUTION = 4

# By utterance id: its distinct best paths, and which of them each point of a grid gives.
GridPaths = dict[str, tuple[list[list[str]], np.ndarray]]


class WeightGrid:
    """Every pair of an LM weight and a word bonus, as `points`."""

    def __init__(self, lm_weights: Sequence[float], bonuses: Sequence[float]) -> None:
        self.points = list(product(lm_weights, bonuses))
        self._shape = len(lm_weights), len(bonuses)
        self._weights, self._bonuses = np.array(self.points).T

    def paths(self, lattices: Iterable[tuple[Utterance, Lattice]], unit: str) -> GridPaths:
        """Return the best paths of each lattice under each point."""
        found = {}
        for utterance, lattice in lattices:
            paths = lattice.words_under(self._weights, self._bonuses)
            numbers = {path: number for number, path in enumerate(dict.fromkeys(paths))}
            chosen = np.array([numbers[path] for path in paths], "u2")
            found[utterance.id] = [as_scored(path, unit) for path in numbers], chosen
        return found

    def best(
        self,
        paths: GridPaths,
        references: Mapping[str, Sequence[str]],
        usual_weight: float,
        by_spelling: bool,
        is_open: bool,
    ) -> int:
        """Return the number of the point with the fewest errors.

        A small set has chance dips. So errors are smoothed over neighbouring points, and a point
        far from the usual one must win by more than the count's standard deviation.
        """
        mistakes = np.zeros(len(self.points))
        for name, (distinct, chosen) in paths.items():
            mistakes += np.array([cost(references[name], x, by_spelling) for x in distinct])[chosen]
        smoothed = gaussian_filter(mistakes.reshape(self._shape), 0.8).ravel()
        distances = np.log(self._weights / usual_weight) ** 2 + (self._bonuses / 2) ** 2
        caution = OPEN_CAUTION if is_open and by_spelling else 1
        return int((smoothed + caution * np.sqrt(1 + smoothed.min()) * distances).argmin())


def cost(reference: Sequence[str], hypothesis: Sequence[str], by_spelling: bool) -> int:
    """Count an utterance's wrong tokens and, `by_spelling`, its wrong characters too."""
    wrong_tokens = count_mistakes(reference, hypothesis)
    if not by_spelling:
        return wrong_tokens
    return wrong_tokens + count_mistakes(" ".join(reference), " ".join(hypothesis))


def as_scored(tokens: Sequence[str], unit: str) -> list[str]:
    """Return recognized tokens as they are compared with a reference: words in lower case."""
    return [token.lower() if unit == "words" else token for token in tokens]
