"""Which words of a transcript are spoken, and roughly when."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from sslspeech.alignment.chain import PAUSE, Chain
from sslspeech.alignment.gap_search import GapSearch
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer

BLOCK_SECONDS = 10.0
# Costs, against scores that are per 10 ms.
BETWEEN_SENTENCES = 30.0  # Of opening or closing a gap where a sentence starts.
WITHIN_SENTENCE = 70.0  # Of opening or closing one elsewhere.
SKIP = 0.3  # Of each word in a gap.
WORST_SCORE = -10.0

# The tied states' log-likelihoods [T, pdfs], from a first frame to a last, exclusive.
Emissions = Callable[[int, int], np.ndarray]


class Background(NamedTuple):
    """Unknown speech: a mixture of all states, on log-likelihoods times `scale`, plus `margin`."""

    scale: float
    margin: float

    def relative_scores(self, emissions: np.ndarray, tree: ContextTree) -> np.ndarray:
        """Return the scores of a `Chain`'s columns, less the better of unknown speech and pause."""
        scaled = self.scale * (emissions - emissions.max(1, keepdims=True))
        pause = scaled[:, tree.phone_of_pdfs == context.SILENCE].max(1)
        unknown_speech = np.log(np.exp(scaled.clip(min=-50)).mean(1)) + self.margin
        rival = np.maximum(unknown_speech, pause)
        return (np.column_stack([scaled, rival, pause]) - rival[:, None]).clip(min=WORST_SCORE)


STRICT = Background(0.3, 1.0)  # For the search of a whole recording.
LENIENT = Background(0.15, 0.5)  # For the second look at what that search leaves over.


class Match(NamedTuple):
    """Where the N words of a transcript are spoken in T frames.

    Attributes:
        spans: [N, 2], each word's first frame and the one after its last; -1 if it is not spoken.
        sound: [T], by how much each frame is less like a pause than like unknown speech.
    """

    spans: np.ndarray
    sound: np.ndarray

    def between_words(self) -> np.ndarray:
        """Return a row for what lies before each spoken word, and after the last.

        A row has the first frame and the last, and the first word and the last, both exclusive.
        """
        spoken = np.flatnonzero(self.spans[:, 0] >= 0)
        starts, ends = self.spans[spoken].T
        first_frames, last_frames = np.append(0, ends), np.append(starts, len(self.sound))
        first_words, last_words = np.append(0, spoken + 1), [*spoken, len(self.spans)]
        return np.column_stack([first_frames, last_frames, first_words, last_words])


class Matcher(NamedTuple):
    """A search for a text's words in a recording of `frames` frames, at `rate` a second."""

    emissions: Emissions
    tree: ContextTree
    frames: int
    rate: float

    @classmethod
    def of(cls, hmm: HMM, projection: Projection, statics: torch.Tensor, rate: float) -> "Matcher":
        """Return a matcher that scores normalized static features [T, F] with `hmm`."""
        scorer = HmmScorer(hmm)

        def emissions(first: int, last: int) -> np.ndarray:
            lead = min(first, projection.context)
            block = statics[None, first - lead : last + projection.context].to(hmm.device)
            lengths = torch.tensor([block.shape[1]])
            scores = scorer.emissions(projection(block, lengths), lengths)
            return scores[0, lead : lead + last - first].cpu().numpy()

        return cls(emissions, hmm.tree, len(statics), rate)

    def __call__(self, chain: Chain, breaks: np.ndarray, second_look: bool = True) -> Match:
        """Match a chain's words to the recording. `breaks` [N + 1] marks where sentences start.

        Where both speech and text are left over, they are likelier to belong together than not.
        The `second_look` searches each such stretch again, and asks less of a match.
        """
        costs = np.where(breaks, BETWEEN_SENTENCES, WITHIN_SENTENCE)
        match = self._search(chain, costs, 0, self.frames, STRICT)
        if not second_look:
            return match
        for start, end, first, last in match.between_words().tolist():
            if start < end and first < last:
                part = chain.part(first, last)
                spans = self._search(part, costs[first : last + 1], start, end, LENIENT).spans
                match.spans[first:last] = np.where(spans < 0, -1, spans + start)
        return match

    def _search(
        self, chain: Chain, costs: np.ndarray, start: int, end: int, background: Background
    ) -> Match:
        search = GapSearch(chain, costs, SKIP)
        block = round(BLOCK_SECONDS * self.rate)
        sound = []
        for first in range(start, end, block):
            emissions = self.emissions(first, min(end, first + block))
            scores = background.relative_scores(emissions, self.tree) * (100 / self.rate)
            search.advance(scores.astype(np.float32))
            sound.append(-scores[:, PAUSE])
        return Match(search.best_path(), np.concatenate(sound))
