"""A first, rough model from long recordings alone, which is just enough to cut some of them.

It has one Gaussian for each state of each phone. Baum-Welch runs over the recordings' first
minutes, with scores that count for little at first. A path may end anywhere in the text, pass over
sentences, and wait between words through speech that the text lacks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.alignment.chain import PAUSE, Chain
from sslspeech.alignment.long_recordings import Division, divide
from sslspeech.alignment.matching import Match, Matcher
from sslspeech.alignment.transcript import WrittenText
from sslspeech.features.batches import FeatureSet
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import Lang

# For each iteration: the seconds of each recording that it takes, and the scale of its scores.
Schedule = Sequence[tuple[int, float]]
# EM can settle on a wrong alignment, so these are tried until one matches enough of the words.
SCHEDULES: Sequence[Schedule] = (
    [(120, 0.05)] * 8 + [(120, 0.1)] * 6 + [(240, 0.2)] * 5,
    [(60, 0.1)] * 6 + [(120, 0.1)] * 6 + [(240, 0.15)] * 6,
    [(240, 0.03)] * 8 + [(240, 0.07)] * 6 + [(240, 0.15)] * 5,
)
ENOUGH_MATCHED = 0.8
# In seconds: what an iteration takes of all recordings, and the most that is cut with the result.
TRAINED_ON, CUT = 600, 3600
BAND = 600  # States.
PRIOR_FRAMES = 20.0
PAUSE_GAUSSIANS = 4  # Pauses differ: digital silence, the room, breath.
# The probabilities of a pause, and of speech that the text lacks, within a sentence and after one.
PAUSING, STRAYING = (0.1, 0.8), (1e-6, 0.03)
SKIPPING, STAYING = 0.03, 0.97


class Recording(NamedTuple):
    """Its frames [T, D] with their loudness [T], its text, and its sentences' starts [N + 1]."""

    frames: np.ndarray
    loudness: np.ndarray
    chain: Chain
    breaks: np.ndarray


def rough_divisions(
    features: FeatureSet, texts: Mapping[str, WrittenText], lang: Lang, longest: float
) -> dict[str, Division]:
    """Pieces of up to `longest` seconds, of about an hour of the utterances. They need cepstra."""
    tree = ContextTree.independent(np.array([PAUSE_GAUSSIANS] + [3] * (len(lang.phones) - 1)))
    rate, column = features.front_end.frame_rate, features.front_end.loudness_column
    recordings = {}
    for utterance in features.utterances[:: 1 + int(features.seconds / CUT)]:
        batch, text = features.batch([utterance]), texts[utterance.id]
        frames = batch.projected(Projection.deltas(features.width, 1)).frames[0].numpy()
        chain = Chain.of(text.words, lang, tree, variants=1)
        scaled = frames / frames.std(0).clip(min=1e-3)
        recordings[utterance.id] = Recording(scaled, frames[:, column], chain, text.breaks)

    tried: list[tuple[float, dict[str, Match]]] = []
    for schedule in SCHEDULES if recordings else ():
        model = RoughModel.train(list(recordings.values()), tree, rate, schedule)
        matches = {name: model.match(x, tree, rate) for name, x in recordings.items()}
        spoken = np.concatenate([match.spans[:, 0] >= 0 for match in matches.values()])
        tried.append((spoken.mean(), matches))
        if spoken.mean() >= ENOUGH_MATCHED:
            break
    _, best = max(tried, key=lambda x: x[0], default=(0.0, {}))
    return {name: divide(x, texts[name].breaks, rate, longest, False) for name, x in best.items()}


@dataclass(frozen=True)
class RoughModel:
    """A Gaussian for each tied state, the pause's first, and then for any speech: [pdfs + 1, D]."""

    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def train(
        cls, recordings: Sequence[Recording], tree: ContextTree, rate: float, schedule: Schedule
    ) -> "RoughModel":
        """From a start that tells only loud frames from quiet ones."""
        loud = [_is_speech(x.loudness) for x in recordings]
        moments = [_moments(x.frames) for x in recordings]
        start = np.zeros((PAUSE_GAUSSIANS + 1, moments[0].shape[1]))
        for x, speech, own in zip(recordings, loud, moments, strict=True):
            bounds = np.quantile(x.loudness[~speech], np.linspace(0, 1, PAUSE_GAUSSIANS + 1)[1:])
            start += np.eye(len(start))[np.searchsorted(bounds, x.loudness)].T @ own
        start += 1e-4 * start.sum(0)
        prior = (PRIOR_FRAMES * start / start[:, :1])[
            np.arange(tree.pdfs + 1).clip(max=PAUSE_GAUSSIANS)
        ]
        model = cls._of(prior)
        for seconds, scale in schedule:
            sums, left = prior.copy(), TRAINED_ON * rate
            for x, speech, own in zip(recordings, loud, moments, strict=True):
                if left <= 0:
                    break
                scores = model.log_densities(x.frames[: round(seconds * rate)])
                pause = scores[:, :PAUSE_GAUSSIANS]
                scores = scale * np.column_stack([scores, pause.max(1)])
                leaving = np.clip((len(x.chain.columns) - len(x.breaks)) / speech.sum(), 0.1, 0.7)
                likelihoods = np.exp((scores - scores.max(1, keepdims=True)).clip(min=-20))
                posteriors = _posteriors(likelihoods, *_graph(x.chain, x.breaks, leaving))
                posteriors[np.arange(len(scores)), pause.argmax(1)] += posteriors[:, PAUSE]
                sums, left = sums + posteriors[:, :PAUSE].T @ own[: len(scores)], left - len(scores)
            sums[-1] = start[-1]
            model = cls._of(sums)
        return model

    @classmethod
    def _of(cls, sums: np.ndarray) -> "RoughModel":
        means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, 1)
        return cls(means, (squares - means**2).clip(min=1e-3))

    def match(self, recording: Recording, tree: ContextTree, rate: float) -> Match:
        """Only what matches well."""

        def emissions(first: int, last: int) -> np.ndarray:
            return self.log_densities(recording.frames[first:last])[:, : tree.pdfs]

        matcher = Matcher(emissions, tree, len(recording.frames), rate)
        return matcher(recording.chain, recording.breaks, second_look=False)

    def log_densities(self, frames: np.ndarray) -> np.ndarray:
        """[T, pdfs + 1], up to a constant."""
        offsets = (self.means**2 / self.variances + np.log(self.variances)).sum(1, keepdims=True)
        weights = np.hstack([offsets, -2 * self.means / self.variances, 1 / self.variances])
        return np.asarray(-0.5 * _moments(frames) @ weights.T)


def _is_speech(loudness: np.ndarray) -> np.ndarray:
    """Above the level that best divides the frames in two, the very quietest aside."""
    levels = loudness.clip(min=np.quantile(loudness, 0.15))
    threshold = levels.mean()
    for _ in range(10):
        threshold = (levels[levels <= threshold].mean() + levels[levels >= threshold].mean()) / 2
    return np.asarray(loudness > threshold)


def _moments(frames: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(frames), 1), frames.dtype), frames, frames**2])


def _graph(chain: Chain, breaks: np.ndarray, leaving: float) -> tuple[np.ndarray, ...]:
    """Each state's column, and the targets and probabilities of its arcs, [states, 5].

    After each pause it adds a state for speech that the text lacks. No arc goes back further.
    """
    pauses, ends = chain.pauses + np.arange(len(breaks)), breaks.astype(int)
    columns = np.insert(chain.columns, chain.pauses + 1, chain.columns[0] - 1)
    states = np.arange(len(columns))
    targets, odds = states[:, None] + np.array([0, 1, 2, 3, -1]), np.zeros((len(columns), 5))
    odds[:, :2] = 1 - leaving, leaving
    pausing, straying = np.take(PAUSING, ends), np.take(STRAYING, ends)
    odds[pauses[1:] - 1, 1], odds[pauses[1:] - 1, 3] = (
        leaving * np.stack([pausing, 1 - pausing])[:, 1:]
    )
    odds[pauses, :3] = np.column_stack(
        np.broadcast_arrays(STAYING, (1 - STAYING) * straying, 1 - STAYING)
    )
    odds[pauses + 1] = 0.99, 0, 0, 0, 0.01
    starts = pauses[breaks]
    targets[starts[:-1], 3], odds[starts[:-1], 3] = starts[1:], (1 - STAYING) * SKIPPING
    return (
        columns.astype(np.int64),
        targets.clip(0, len(columns) - 1),
        odds * (targets < len(columns)),
    )


@numba.njit(cache=True, nogil=True, fastmath=True)
def _posteriors(
    likelihoods: np.ndarray, columns: np.ndarray, targets: np.ndarray, odds: np.ndarray
) -> np.ndarray:
    """Forward-backward in a band that follows the forward probabilities, [T, columns]."""
    time, band = len(likelihoods), min(BAND, len(columns))
    alphas, lows = np.zeros((time, band), np.float32), np.zeros(time + 1, np.int64)
    arriving = np.zeros(band)
    arriving[0] = 1.0
    for t in range(time):
        low = lows[t]
        arriving *= likelihoods[t][columns[low : low + band]]
        arriving /= arriving.sum()
        alphas[t] = arriving * (arriving > 1e-30)
        middle = low + int((arriving * np.arange(band)).sum())
        lows[t + 1] = min(max(low, middle - band // 2), len(columns) - band)
        arriving[:] = 0.0
        for i in np.flatnonzero(alphas[t]):
            for arc in range(targets.shape[1]):
                j = targets[low + i, arc] - lows[t + 1]
                if 0 <= j < band:
                    arriving[j] += alphas[t, i] * odds[low + i, arc]

    found, following = np.zeros(likelihoods.shape, np.float32), np.ones(band)
    for t in range(time - 1, -1, -1):
        low, betas = lows[t], np.zeros(band)
        for i in np.flatnonzero(alphas[t]):
            for arc in range(targets.shape[1]):
                j = targets[low + i, arc] - lows[t + 1]
                if 0 <= j < band:
                    betas[i] += odds[low + i, arc] * following[j]
        betas /= max((betas * alphas[t]).sum(), 1e-200)
        for k in range(band):
            found[t, columns[low + k]] += alphas[t, k] * betas[k]
            following[k] = betas[k] * likelihoods[t, columns[low + k]]
    return found
