"""Cutting speech into cells, each short enough to have one speaker, and embedding their voices."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from sslspeech.segmentation.encoder import DIMENSION, WINDOW_FRAMES, embed
from sslspeech.segmentation.frames import FRAME_RATE, Frames
from sslspeech.segmentation.speech import Span, phrases

CELL_FRAMES = 40
CUT_REACH = 12  # Frames by which a cut between cells may move to a quieter moment.


class Cells(NamedTuple):
    """A recording's speech in order, as arrays with a row for each cell.

    Attributes:
        spans: [N, 2], the first frame and the one after the last.
        embeddings: [N, D], of unit length, each of a window of the phrase around its cell.
        fullness: [N], the share of a whole window that the cell's phrase could fill.
    """

    spans: np.ndarray
    embeddings: np.ndarray
    fullness: np.ndarray

    @classmethod
    def of(cls, frames: Frames, speech: Sequence[Span], by_voice: bool = True) -> "Cells":
        """Cut and embed a recording's stretches of speech, of which there must be some.

        Args:
            by_voice: Use the speaker model. Otherwise the embeddings are zero, and like no other.
        """
        power = scipy.ndimage.uniform_filter1d(frames.power, 5)
        spans, windows = [], []
        for phrase in phrases(speech):
            spoken = np.concatenate([np.arange(*span) for span in phrase])
            for cell in (cell for span in phrase for cell in _cut(span, power)):
                middle = int(np.searchsorted(spoken, sum(cell) // 2))
                first = max(0, min(middle - WINDOW_FRAMES // 2, len(spoken) - WINDOW_FRAMES))
                spans.append(cell)
                windows.append(spoken[first : first + WINDOW_FRAMES])
        embeddings = _embedded(frames, windows) if by_voice else np.zeros((len(spans), DIMENSION))
        fullness = np.array([len(window) for window in windows]) / WINDOW_FRAMES
        return cls(np.array(spans), embeddings, fullness)

    @property
    def seconds(self) -> np.ndarray:
        """Each cell's duration."""
        return np.asarray((self.spans[:, 1] - self.spans[:, 0]) / FRAME_RATE)

    @property
    def pauses(self) -> np.ndarray:
        """The frames between each cell and the next."""
        return np.asarray(self.spans[1:, 0] - self.spans[:-1, 1])


def _embedded(frames: Frames, windows: Sequence[np.ndarray]) -> np.ndarray:
    """Embed each distinct window once. The cells at the edge of a phrase share theirs."""
    starts = [window[0] for window in windows]
    _, distinct, of_cell = np.unique(starts, return_index=True, return_inverse=True)
    return np.asarray(embed(frames.mels, [windows[cell] for cell in distinct])[of_cell])


def _cut(span: Span, power: np.ndarray) -> list[Span]:
    """Divide a stretch of speech into cells, at quiet moments."""
    first, last = span
    count = max(1, round((last - first) / CELL_FRAMES))
    earliest = np.linspace(first, last, count + 1)[1:-1].astype(int) - CUT_REACH
    cuts = [int(at + power[at : at + 2 * CUT_REACH].argmin()) for at in earliest]
    return list(pairwise([first, *cuts, last]))
