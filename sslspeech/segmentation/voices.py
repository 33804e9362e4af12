"""Statistics of the voice in some speech, and the evidence that it is all one speaker's.

Frames fall into a few classes of sound, which are learned from the recording. A speaker shifts the
cepstra of all classes together, and each by a little more, and has a usual pitch. Those shifts have
Gaussian priors, so the evidence for one speaker has a closed form.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from sslspeech.segmentation.cues import FRAME_RATE, Cues
from sslspeech.segmentation.speech import Span

CLASSES = 8
CLASS_CEPSTRA = 8  # These few tell the class, and all of them tell the voice.
LOUD_RANGE = 25.0  # dB under a span's peak, within which frames count.
LEAST_VOICING = 0.35
FRAME_WEIGHT = 0.15  # Neighbouring frames are far from independent.
SPAN_VARIANCE = 0.03  # Of the shift of one span, which no number of its frames averages out.
SPEAKER_VARIANCE = 0.05
CLASS_VARIANCE = 0.1
PITCH_VARIANCE = 0.09  # Of the log pitch, among speakers.
PITCH_PRECISION = 150.0  # Of the log pitch of a second of speech, about its speaker's.
# A logistic regression, on conversations of AN4 and Mboshi, for whether two groups are one voice.
SAME_VOICE_BIAS = 10.7
SHAPE_WEIGHT = -4.0
PITCH_WEIGHT = -5.9
SIZE_WEIGHT = -3.1
TILT_WEIGHT = -0.36
DETAIL_WEIGHT = -0.52
TILT_CEPSTRA = 6
SUFFICIENT_FRAMES = 800


@dataclass(frozen=True)
class Voices:
    """Sums for spans or for groups of them, which add up. The leading dimensions are free.

    Attributes:
        counts: [..., CLASSES], of frames.
        sums: [..., CLASSES, cepstra], of whitened deviations from each class's mean.
        pitch_counts: [...], the weights of the spans' pitches, and `pitch_sums` their sum.
    """

    counts: np.ndarray
    sums: np.ndarray
    pitch_counts: np.ndarray
    pitch_sums: np.ndarray

    @classmethod
    def of(cls, spans: Sequence[tuple[Cues, Span]]) -> "Voices":
        """Return the sums of each span, with every frame counted once."""
        frames, pitches = zip(*(_loud_frames(*span) for span in spans), strict=True)
        owners = np.repeat(np.arange(len(frames)), [len(rows) for rows in frames])
        cepstra = np.concatenate(frames).astype(np.float64)
        # Without half of each span's mean, the classes follow the sounds more than the speakers.
        coarse = (cepstra - _means(cepstra, owners)[owners] / 2)[:, :CLASS_CEPSTRA]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A class may stay empty.
            classes = scipy.cluster.vq.kmeans2(coarse, CLASSES, 8, minit="++", seed=0)[1]
        deviations = cepstra - _means(cepstra, classes)[classes]
        within = np.cov((deviations - _means(deviations, owners)[owners]).T)
        factor = np.linalg.cholesky(within + 1e-4 * np.eye(len(within)))
        whitened = scipy.linalg.solve_triangular(factor, deviations.T, lower=True).T

        counts = np.zeros((len(frames), CLASSES))
        sums = np.zeros((*counts.shape, cepstra.shape[1]))
        np.add.at(counts, (owners, classes), 1)
        np.add.at(sums, (owners, classes), whitened)
        is_voiced = ~np.isnan(pitches)
        centered = np.nan_to_num(pitches - np.nansum(pitches) / max(1, is_voiced.sum()))
        pitch_counts = is_voiced * np.minimum(1, counts.sum(1) / FRAME_RATE)
        return cls(counts, sums, pitch_counts, pitch_counts * centered)

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        """The four arrays of sums, in the order of the fields."""
        return self.counts, self.sums, self.pitch_counts, self.pitch_sums

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: object) -> "Voices":
        return Voices(*(part[index] for part in self.parts))  # type: ignore[call-overload]

    def __add__(self, other: "Voices") -> "Voices":
        return Voices(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def __sub__(self, other: "Voices") -> "Voices":
        return Voices(*(a - b for a, b in zip(self.parts, other.parts, strict=True)))

    def grouped(self, labels: np.ndarray) -> "Voices":
        """Return the sums of the spans that have each label, from 0."""
        members = np.eye(labels.max() + 1)[labels].T
        return Voices(*(np.tensordot(members, part, 1) for part in self.parts))

    def discounted(self) -> "Voices":
        """Return each span's sums as those of so many independent frames as it is worth."""
        weights = FRAME_WEIGHT / (1 + self.counts.sum(1) * FRAME_WEIGHT * SPAN_VARIANCE)
        pitch = PITCH_PRECISION * self.pitch_counts, PITCH_PRECISION * self.pitch_sums
        return Voices(self.counts * weights[:, None], self.sums * weights[:, None, None], *pitch)

    def evidence(self) -> np.ndarray:
        """Return the log-likelihood ratio of one speaker's shifts, against no shift at all."""
        dimension = self.sums.shape[-1]
        kept = 1 / (1 + CLASS_VARIANCE * self.counts)  # What each class's own shift leaves.
        of_classes = CLASS_VARIANCE * kept * (self.sums**2).sum(-1) + dimension * np.log(kept)
        count = (self.counts * kept).sum(-1)
        squares = ((self.sums * kept[..., None]).sum(-2) ** 2).sum(-1)
        common = _shift_evidence(count, squares, SPEAKER_VARIANCE, dimension)
        pitch = _shift_evidence(self.pitch_counts, self.pitch_sums**2, PITCH_VARIANCE, 1)
        return np.asarray((of_classes.sum(-1) + common + pitch) / 2)

    def same_voice(self, other: "Voices") -> float:
        """Return the log odds that two groups are one voice, whatever their microphones.

        A microphone or a room shifts all classes together, so such a shift counts for little.
        """
        ours, theirs = self.counts + 1e-3, other.counts + 1e-3
        differences = self.sums / ours[:, None] - other.sums / theirs[:, None]
        weights = 1 / (1 / ours + 1 / theirs)
        common = np.average(differences, 0, weights)
        shapes = differences - common
        shape = np.average((shapes**2).mean(1), weights=weights)
        pitches = [x.pitch_sums / max(1e-3, x.pitch_counts) for x in (self, other)]
        return float(
            SAME_VOICE_BIAS
            + SHAPE_WEIGHT * np.log(shape + 1e-9)
            + PITCH_WEIGHT * abs(pitches[0] - pitches[1])
            + TILT_WEIGHT * np.log(np.mean(common[:TILT_CEPSTRA] ** 2) + 1e-9)
            + DETAIL_WEIGHT * np.log(np.mean(common[TILT_CEPSTRA:] ** 2) + 1e-9)
            + SIZE_WEIGHT * np.log(min(weights.sum(), SUFFICIENT_FRAMES))
        )


def _shift_evidence(
    count: np.ndarray, squares: np.ndarray, variance: float, dimension: int
) -> np.ndarray:
    """Return twice the log evidence for a shift, given the squared length of the frames' sum."""
    return variance * squares / (1 + variance * count) - dimension * np.log1p(variance * count)


def _loud_frames(cues: Cues, span: Span) -> tuple[np.ndarray, float]:
    """Return a span's cepstra, and its median log pitch, or NaN if it is not voiced."""
    span_cues = Cues(*(cue[slice(*span)] for cue in cues))
    is_loud = span_cues.level > span_cues.level.max() - LOUD_RANGE
    voiced = span_cues.pitch[is_loud & (span_cues.voicing > LEAST_VOICING)]
    return span_cues.cepstra[is_loud], float(np.median(voiced)) if len(voiced) > 3 else np.nan


def _means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sums = np.stack([np.bincount(labels, column) for column in rows.T], 1)
    return np.asarray(sums / np.bincount(labels).clip(min=1)[:, None])
