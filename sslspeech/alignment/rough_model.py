"""A first, rough model from long recordings alone, which is just enough to cut some of them.

It has one Gaussian for each state of each phone. Baum-Welch runs over the recordings' first
minutes, with scores that count for little at first.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.alignment.banded_posteriors import banded_posteriors, text_graph
from sslspeech.alignment.chain import PAUSE, Chain
from sslspeech.alignment.long_recordings import Division, divide
from sslspeech.alignment.matching import Match, Matcher
from sslspeech.alignment.transcript import WrittenText
from sslspeech.estimation import updates
from sslspeech.estimation.accumulation import RunningSums
from sslspeech.features.batches import FeatureSet
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.gaussians import Constraints, Gaussians
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.ragged import group_sum

# For each iteration: the seconds of each recording that it takes, and the scale of its scores.
Schedule = Sequence[tuple[int, float]]
# EM can settle on a wrong alignment, so these are tried until one matches enough of the words.
SCHEDULES: Sequence[Schedule] = (
    [(120, 0.05)] * 8 + [(120, 0.1)] * 6 + [(240, 0.2)] * 5,
    [(60, 0.1)] * 6 + [(120, 0.1)] * 6 + [(240, 0.15)] * 6,
    [(240, 0.03)] * 8 + [(240, 0.07)] * 6 + [(240, 0.15)] * 5,
)
ENOUGH_MATCHED = 0.8
TRAINED_ON = 600  # Seconds that an iteration takes of all recordings.
CUT = 3600  # The most seconds that are cut with the result.
PRIOR_FRAMES = 20.0
PAUSE_GAUSSIANS = 4  # Pauses differ: digital silence, the room, breath.
VARIANCE_FLOOR = 1e-3


class Recording(NamedTuple):
    """A recording's frames [T, D], their loudness [T], its text and sentence starts [N + 1]."""

    frames: np.ndarray
    loudness: np.ndarray
    chain: Chain
    breaks: np.ndarray


def rough_divisions(
    features: FeatureSet, texts: Mapping[str, WrittenText], lang: Lang, longest: float
) -> dict[str, Division]:
    """Train a rough model, and divide about an hour of the utterances with it.

    The pieces last up to `longest` seconds. The features must be cepstra.
    """
    tree = ContextTree.independent(np.array([PAUSE_GAUSSIANS] + [3] * (len(lang.phones) - 1)))
    rate = features.front_end.frame_rate
    column = features.front_end.loudness_column
    recordings = {}
    for utterance in features.utterances[:: 1 + int(features.seconds / CUT)]:
        batch = features.batch([utterance])
        text = texts[utterance.id]
        frames = batch.projected(Projection.deltas(features.width, 1)).frames[0].numpy()
        chain = Chain.of(text.words, lang, tree, variants=1)
        scaled = frames / frames.std(0).clip(min=1e-3)
        recordings[utterance.id] = Recording(scaled, frames[:, column], chain, text.breaks)
    if not recordings:
        return {}

    tried: list[tuple[float, dict[str, Match]]] = []
    for schedule in SCHEDULES:
        model = RoughModel.train(list(recordings.values()), tree, rate, schedule)
        matches = {name: model.match(x, tree, rate) for name, x in recordings.items()}
        spoken = np.concatenate([match.spans[:, 0] >= 0 for match in matches.values()])
        tried.append((spoken.mean(), matches))
        if spoken.mean() >= ENOUGH_MATCHED:
            break
    _, best = max(tried, key=lambda attempt: attempt[0], default=(0.0, {}))
    return {
        name: divide(match, texts[name].breaks, rate, longest, exact=False)
        for name, match in best.items()
    }


class RoughModel:
    """A Gaussian for each tied state, the pause's first, and a last one for any speech.

    Args:
        statistics: [Gaussians, K], sums of the rows that `Scorer.expand` makes of frames.
    """

    def __init__(self, gaussians: Gaussians, statistics: Tensor) -> None:
        sums = RunningSums(_scorer_of(gaussians))
        sums.add_sums(statistics, torch.zeros(()))
        estimate = updates.maximize(gaussians, sums.statistics())
        gaussians.assign(estimate.means, estimate.covariances)
        self._scorer = _scorer_of(gaussians)

    @classmethod
    def train(
        cls, recordings: Sequence[Recording], tree: ContextTree, rate: float, schedule: Schedule
    ) -> "RoughModel":
        """Train from a start that tells only loud frames from quiet ones."""
        dimension = recordings[0].frames.shape[1]
        gaussians = Gaussians(tree.pdfs + 1, dimension, "diag", Constraints(VARIANCE_FLOOR))
        expanded = [_scorer_of(gaussians).expand(torch.from_numpy(x.frames)) for x in recordings]
        by_loudness = sum(map(_sums_by_loudness, recordings, expanded), torch.zeros(()))
        by_loudness += 1e-4 * by_loudness.sum(0)
        # Each pause's Gaussian has its own level, and every other one has that of speech.
        levels = torch.arange(gaussians.count).clamp(max=PAUSE_GAUSSIANS)
        prior = (PRIOR_FRAMES * by_loudness / by_loudness[:, dimension, None])[levels]
        model = cls(gaussians, prior)
        for seconds, scale in schedule:
            statistics = prior.clone()
            frames_left = TRAINED_ON * rate
            for recording, rows in zip(recordings, expanded, strict=True):
                if frames_left > 0:
                    posteriors = model._posteriors(recording, round(seconds * rate), scale)
                    statistics += posteriors.T.double() @ rows[: len(posteriors)].double()
                    frames_left -= len(posteriors)
            statistics[-1] = by_loudness[-1]
            model = cls(gaussians, statistics)
        return model

    def match(self, recording: Recording, tree: ContextTree, rate: float) -> Match:
        """Return only the parts of a recording that match its text well."""

        def emissions(first: int, last: int) -> np.ndarray:
            return self._log_densities(recording.frames[first:last])[:, : tree.pdfs]

        matcher = Matcher(emissions, tree, len(recording.frames), rate)
        return matcher(recording.chain, recording.breaks, second_look=False)

    def _log_densities(self, frames: np.ndarray) -> np.ndarray:
        expanded = self._scorer.expand(torch.from_numpy(frames))
        return (expanded @ self._scorer.weights).double().numpy()

    def _posteriors(self, recording: Recording, frames: int, scale: float) -> Tensor:
        """Return each Gaussian's posterior at the first `frames`. The best pause takes them all."""
        densities = self._log_densities(recording.frames[:frames])
        pauses = densities[:, :PAUSE_GAUSSIANS]
        scores = scale * np.column_stack([densities, pauses.max(1)])
        likelihoods = np.exp((scores - scores.max(1, keepdims=True)).clip(min=-20))
        phone_states = len(recording.chain.columns) - len(recording.breaks)
        leaving = np.clip(phone_states / _is_speech(recording.loudness).sum(), 0.1, 0.7)
        graph = text_graph(recording.chain, recording.breaks, leaving)
        posteriors = banded_posteriors(likelihoods, *graph)
        posteriors[np.arange(len(scores)), pauses.argmax(1)] += posteriors[:, PAUSE]
        return torch.from_numpy(posteriors[:, :PAUSE])


@torch.no_grad()
def _scorer_of(gaussians: Gaussians) -> Scorer:
    return Scorer(gaussians, torch.float32, gaussians.standard_means.new_zeros(gaussians.count))


def _sums_by_loudness(recording: Recording, expanded: Tensor) -> Tensor:
    """Return the sums of expanded frames for each level of quiet, and last for speech."""
    quiet = recording.loudness[~_is_speech(recording.loudness)]
    bounds = np.quantile(quiet, np.linspace(0, 1, PAUSE_GAUSSIANS + 1)[1:])
    levels = torch.from_numpy(np.searchsorted(bounds, recording.loudness))
    return group_sum(expanded.double(), levels, PAUSE_GAUSSIANS + 1)


def _is_speech(loudness: np.ndarray) -> np.ndarray:
    """Return which frames are above the level that best splits them, the very quietest aside."""
    levels = loudness.clip(min=np.quantile(loudness, 0.15))
    threshold = levels.mean()
    for _ in range(10):
        threshold = (levels[levels <= threshold].mean() + levels[levels >= threshold].mean()) / 2
    return np.asarray(loudness > threshold)
