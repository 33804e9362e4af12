"""Frames that are alike for the same sound, whether it is cut out or said in running speech.

An encoder's states depend on their context, their place in its window and the recording. A query
has none of those in common with its matches. So stretches of the archive are cut out and encoded
alone, and the projection keeps the directions in which that changes the states least.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.features.activity import is_loud
from sslspeech.features.encoders.components import StateMoments, normalized
from sslspeech.features.encoders.encoder import SAMPLE_RATE, Encoder
from sslspeech.features.encoders.front_end import Encoded, EncoderFrontEnd
from sslspeech.features.projection import apply_affine
from sslspeech.models.storage import StoredModel, with_prefix
from sslspeech.retrieval import dtw
from sslspeech.retrieval.catalog import seconds_of
from sslspeech.retrieval.dtw import FRAME_SCALE, quantized
from sslspeech.runtime.threads import map_threads

log = logging.getLogger(__name__)

FRAME_RATE = 50
HOP = SAMPLE_RATE // FRAME_RATE
ARRAYS = ("cut_shift", "cohort", "cohort_offsets")
EDGE_FRAMES = 10  # Of faint noise, on either side of a stretch that is encoded alone.
EDGE_LEVEL = 1e-4  # The standard deviation of that noise.
SILENT_LEVEL = 1e-4  # Of full scale. A query that never reaches it is refused.
PAUSE_LEVEL = 0.05  # Of a query's peak. A quieter frame is a pause.
MIN_PAUSE = 10  # Frames. A shorter pause may be a stop or a weak fricative.
KEPT_PAUSE = 2  # Frames that stay of a long pause at either end of a query.
MIN_QUERY_FRAMES = 8
WORD_SECONDS = 1.0  # An utterance up to this long has no context, and is encoded as a query is.
DIMENSION = 96
CUTS = 700  # About how many stretches are cut out to fit the projection; also a batch's size.
FRAMES_PER_CUT = 25  # A chunk gives at most one cut for so many of its frames.
CUT_FRAMES = (18, 45)  # The range of a cut's length.
MIN_LOUD_SHARE = 0.75  # Of a cut's frames.
# The weights of the two unwanted covariances, beside each value's own variance.
CUT_WEIGHT = 3.0  # For what cutting a stretch out changes.
RECORDING_WEIGHT = 10.0  # For how the means of recordings differ.
ENOUGH_SECONDS = 120
COHORT_PIECES = 200  # The most pieces in the cohort.
COHORT_FRAMES = 100  # The most frames in each of them.
# The mean and deviation of a query's best match in a piece of unrelated speech, until a cohort
# says more.
USUAL_SCORE = 0.15
USUAL_DEVIATION = 0.06
USUAL_PIECES = 3  # Those two count as this many pieces of the cohort.


@dataclass(frozen=True)
class Embedding:
    """A map from audio to unit rows, 50 a second, which is fixed when an index is made.

    Attributes:
        cut_shift: [D], what cutting a stretch out adds to its frames on average.
        cohort: Rows in int8 of pieces of the indexed audio, which start at `cohort_offsets`.
    """

    KIND = "search embedding"

    front_end: EncoderFrontEnd
    cut_shift: np.ndarray
    cohort: np.ndarray
    cohort_offsets: np.ndarray

    @classmethod
    def fitted(cls, encoder: Encoder, chunks: Mapping[Utterance, Encoded]) -> "Embedding":
        """Fit an embedding to a front end's `sample` of some audio, without labels or speakers."""
        front_end = EncoderFrontEnd(encoder, writes_cache=False)
        sample = list(chunks.items())
        layers = len(encoder.layers)
        random = np.random.default_rng(0)
        speech = StateMoments()  # Of the loud frames.
        means = StateMoments()  # Of each chunk's mean over those.
        cuts: list[Utterance] = []
        in_context: list[Tensor] = []  # Each cut's states, as encoded within its chunk.
        for chunk, encoded in sample:
            states = normalized(torch.from_numpy(encoded["states"]), layers)
            loud = np.resize(is_loud(encoded["loudness"][::2]), len(states))
            speech.add(states[loud])
            means.add(states[loud].mean(0, keepdim=True))
            count = min(len(loud) // FRAMES_PER_CUT, math.ceil(CUTS / len(sample)))
            for first, last in _cuts(loud, count, random):
                start, end = chunk.start + first / FRAME_RATE, chunk.start + last / FRAME_RATE
                cuts.append(replace(chunk, start=start, end=end))
                in_context.append(states[first:last])
        if speech.count < ENOUGH_SECONDS * FRAME_RATE:
            log.warning(
                "an index is tuned to its first audio, which has only %.0f s of speech; "
                "it finds more if it starts from a few minutes",
                speech.count / FRAME_RATE,
            )

        changes = StateMoments()
        changes.add(torch.zeros_like(states[:1]))  # The audio may be too short for any cut.
        audio = map_threads(front_end.read, cuts)
        for whole, alone in zip(in_context, _states_alone(encoder, audio), strict=True):
            changes.add(alone[: len(whole)] - whole[: len(alone)])
        # Few recordings would make their own sounds look like the recording's.
        recordings = RECORDING_WEIGHT * min(1, means.count / 100) * means.covariance
        matrix = _invariant_directions(
            speech.covariance, CUT_WEIGHT * changes.covariance + recordings
        )
        components = torch.cat([matrix, -(matrix @ speech.mean)[:, None]], 1).float()

        pieces = []
        for chunk, encoded in sample[:: math.ceil(len(sample) / COHORT_PIECES)]:
            if _is_word(chunk):
                states = _states_alone(encoder, [front_end.read(chunk)])[0] - changes.mean
            else:
                states = normalized(torch.from_numpy(encoded["states"]), layers).double()
            rows = dtw.unit_rows(((states - speech.mean) @ matrix.T).numpy())
            pieces += _cohort_pieces(quantized(rows), len(sample))
        return cls(
            replace(front_end, components=components),
            (matrix @ changes.mean).float().numpy(),
            np.concatenate(pieces),
            np.cumsum([0, *map(len, pieces)]),
        )

    def with_cohort_from(self, utterances: Sequence[np.ndarray]) -> "Embedding":
        """Return this embedding with a cohort that holds only rows of these utterances."""
        chosen = utterances[:: max(1, math.ceil(len(utterances) / COHORT_PIECES))]
        pieces = [piece for rows in chosen for piece in _cohort_pieces(rows, len(utterances))]
        cohort = np.concatenate([self.cohort[:0], *pieces])
        return replace(self, cohort=cohort, cohort_offsets=np.cumsum([0, *map(len, pieces)]))

    def __call__(self, utterances: Sequence[Utterance]) -> Iterator[np.ndarray | InputError]:
        """Yield each utterance's rows [T, D], or the error that says why it has none."""
        words = self._of_words([u for u in utterances if _is_word(u)])
        others = self.front_end([u for u in utterances if u.id not in words])
        for utterance in utterances:
            if utterance.id in words:
                yield words[utterance.id]
            elif isinstance(frames := next(others), InputError):
                yield frames
            else:
                yield dtw.unit_rows(_halved(frames)[:, 1:])

    def _of_words(self, utterances: Sequence[Utterance]) -> dict[str, np.ndarray]:
        """Return the rows of short utterances by id, leaving out those that cannot be read."""
        signals = {}
        for utterance in utterances:
            with suppress(InputError):
                signals[utterance.id] = self.front_end.read(utterance)
        return dict(zip(signals, self._rows_alone(list(signals.values())), strict=True))

    def of_cut(self, utterance: Utterance) -> np.ndarray:
        """Return the rows of a query that is not in its context, without the silence around it."""
        samples = replace(self.front_end, chunk_seconds=30).read(utterance)
        return self._rows_alone([_sounding(samples, utterance)])[0]

    def _rows_alone(self, signals: Sequence[Tensor]) -> list[np.ndarray]:
        components = self.front_end.components
        assert components is not None
        rows = []
        for first in range(0, len(signals), CUTS):
            states = _states_alone(self.front_end.encoder, signals[first : first + CUTS])
            rows += [apply_affine(components, cut).numpy() - self.cut_shift for cut in states]
        return [dtw.unit_rows(cut_rows) for cut_rows in rows]

    def score_scale(self, query: np.ndarray) -> tuple[float, float]:
        """Return the centre and spread of a query's scores in the cohort, which mostly lacks it."""
        if not len(self.cohort):
            return USUAL_SCORE, USUAL_DEVIATION
        scores = dtw.best_in_each(query / FRAME_SCALE, self._cohort_columns, self.cohort_offsets)
        scores = scores[scores > -1]
        center = np.median([*scores, *[USUAL_SCORE] * USUAL_PIECES])
        # Matches lie above the centre, so the spread is taken from below it.
        below = [*(center - scores[scores < center]), *[USUAL_DEVIATION] * USUAL_PIECES]
        return float(center), float(np.sqrt(np.mean(np.square(below))))

    @cached_property
    def _cohort_columns(self) -> np.ndarray:
        return self.cohort.T.copy()

    def stored(self) -> StoredModel:
        """Return this embedding as JSON values, tensors and the encoder's file."""
        settings, front_end_tensors, files = self.front_end.stored()
        tensors = {f"front_end.{name}": tensor for name, tensor in front_end_tensors.items()}
        tensors |= {name: torch.tensor(getattr(self, name)) for name in ARRAYS}
        return StoredModel(self.KIND, {"front_end": settings}, tensors, files)

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "Embedding":
        """Rebuild an embedding from what `stored` returned."""
        tensors = with_prefix(stored.tensors, "front_end")
        front_end = EncoderFrontEnd.from_stored(stored.settings["front_end"], tensors, stored.files)
        arrays = (stored.tensors[name].numpy() for name in ARRAYS)
        return cls(replace(front_end, writes_cache=False), *arrays)


def _cohort_pieces(rows: np.ndarray, utterances: int) -> list[np.ndarray]:
    """Return an utterance's share of the cohort, from the middle of its rows."""
    count = max(1, min(len(rows) // COHORT_FRAMES, COHORT_PIECES // utterances))
    first = max(0, len(rows) - count * COHORT_FRAMES) // 2
    return np.array_split(rows[first:][: count * COHORT_FRAMES], count)


def _invariant_directions(wanted: Tensor, unwanted: Tensor) -> Tensor:
    """Return the directions [D, width] with the most wanted variance against the unwanted.

    They are scaled to unit variance.
    """
    noise = unwanted + (wanted.diagonal() + 1e-4).diag()
    whitening = torch.linalg.inv(torch.linalg.cholesky(noise))
    values, vectors = torch.linalg.eigh(whitening @ wanted @ whitening.T)
    scaled = vectors * values.clamp(min=0.01).rsqrt()
    return scaled.T.flip(0)[:DIMENSION] @ whitening


def _cuts(loud: np.ndarray, count: int, random: np.random.Generator) -> list[tuple[int, int]]:
    """Return up to `count` random stretches of speech that are about as long as a word."""
    lengths = random.integers(*CUT_FRAMES, 10 * count)
    firsts = random.integers(0, (len(loud) - lengths).clip(min=1))
    spans = zip(firsts.tolist(), (firsts + lengths).tolist(), strict=True)
    spoken = [
        (first, last)
        for first, last in spans
        if last < len(loud) and loud[first:last].mean() > MIN_LOUD_SHARE
    ]
    return spoken[:count]


def _is_word(utterance: Utterance) -> bool:
    with suppress(InputError):
        return 1 / FRAME_RATE <= seconds_of(utterance) <= WORD_SECONDS
    return False


def _halved(frames: np.ndarray) -> np.ndarray:
    """Average each pair of frames, since the front end gives 100 frames a second."""
    pairs = np.minimum(np.arange(len(frames) + len(frames) % 2), len(frames) - 1).reshape(-1, 2)
    return np.asarray(frames[pairs].mean(1))


def _states_alone(encoder: Encoder, signals: Sequence[Tensor]) -> list[Tensor]:
    """Return the normalized states of stretches, each encoded alone with faint noise around it."""
    noise = EDGE_LEVEL * torch.randn(EDGE_FRAMES * HOP, generator=torch.Generator().manual_seed(0))
    states = encoder([torch.cat([noise, signal, noise]) for signal in signals])
    return [normalized(x[EDGE_FRAMES:-EDGE_FRAMES], len(encoder.layers)) for x in states]


def _sounding(samples: Tensor, query: Utterance) -> Tensor:
    """Return a query's samples without a long pause at either end."""
    frames = torch.nn.functional.pad(samples, (0, -len(samples) % HOP)).view(-1, HOP)
    levels = frames.std(1).numpy()
    if levels.max() < SILENT_LEVEL:
        raise InputError(f"{query.audio} is silent")
    first, last = np.flatnonzero(levels > PAUSE_LEVEL * levels.max())[[0, -1]].tolist()
    start = first - KEPT_PAUSE if first > MIN_PAUSE else 0
    end = last + 1 + KEPT_PAUSE if len(levels) - last > MIN_PAUSE else len(levels)
    sound = samples[start * HOP : end * HOP]
    require_long_enough(len(sound) // HOP, query.audio)
    return sound


def require_long_enough(frames: int, source: object) -> None:
    """Raise `InputError` for a query of so few frames that it would match anywhere."""
    if frames < MIN_QUERY_FRAMES:
        raise InputError(
            f"{source} has only {frames / FRAME_RATE:.2f} s of sound, and a query needs "
            f"{MIN_QUERY_FRAMES / FRAME_RATE:.2f} s"
        )
