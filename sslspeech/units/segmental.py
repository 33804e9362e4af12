"""The segmental tokenizer, which gives unit discovery its first labels (Siu and others, 3.1.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.features.activity import speech_spans
from sslspeech.features.batches import FeatureSet
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.features.projection import Projection
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.runtime import ranks
from sslspeech.runtime.progress import track
from sslspeech.runtime.threads import map_threads
from sslspeech.units.segmenter import LONGEST_SEGMENT, fit_penalty, segment
from sslspeech.units.trajectories import TERMS, Segments, TrajectoryMixture, area_between

EM_ITERATIONS = 3
VARIANCE_FLOOR = 0.01
PENALTY_UTTERANCES = 200
MAX_CLUSTERED = 8000  # The most segments that k-means starts the mixture from.
MAX_TRAINED_ON = 100_000  # About the most segments that EM trains it on.
MIN_SEGMENTS_PER_UNIT = 3
BLOCK = 16384
AT_ONCE = 64  # Utterances.

Span = tuple[str, int, int]  # An utterance, a segment's first frame, and the one after its last.


@torch.no_grad()
def maximize(mixture: TrajectoryMixture, occupancy: Tensor, sums: Tensor) -> None:
    """Run the M step on `mixture`, in place.

    Args:
        occupancy: [M], the sum of each component's posteriors.
        sums: [M, K], the sum of `Segments.flat` weighted by those posteriors.
    """
    size = mixture.log_variances.shape[1]
    grams, crosses, squares = sums.split([TERMS**2, TERMS * size, size], 1)
    grams, crosses = grams.view(-1, TERMS, TERMS), crosses.view(-1, TERMS, size)
    seen = (occupancy > 1e-6)[:, None]
    trajectories = torch.linalg.solve_ex(grams, crosses)[0]
    variances = (squares - (trajectories * crosses).sum(1)) / grams[:, 0, :1]
    mixture.trajectories.copy_(torch.where(seen[:, None], trajectories, mixture.trajectories))
    logs = variances.clamp(min=VARIANCE_FLOOR).log()
    mixture.log_variances.copy_(torch.where(seen, logs, mixture.log_variances))
    mixture.weight_logits.copy_(occupancy.clamp(min=1e-30).log())


@torch.no_grad()
def em_step(mixture: TrajectoryMixture, segments: Segments) -> Tensor:
    """Run one iteration of EM on `mixture` in place, and return the log-likelihood before it."""
    totals = []
    for block in map(Segments, *(part.split(BLOCK) for part in segments)):
        joint = mixture(block)
        posteriors = joint.softmax(1)
        sums = posteriors.T @ block.flat().double()
        totals.append((joint.logsumexp(1).sum(), posteriors.sum(0), sums))
    total, occupancy, sums = (torch.stack(part).sum(0) for part in zip(*totals, strict=True))
    maximize(mixture, occupancy, sums)
    return total


def train_mixture(
    segments: Segments, count: int, iterations: int = EM_ITERATIONS
) -> TrajectoryMixture:
    """Cluster evenly spaced segments by the area between them, then refine on all by EM."""
    sample = Segments(*(part[:: 1 + len(part) // MAX_CLUSTERED] for part in segments))
    clusters = split_kmeans(sample.trajectories(), count, area_between)
    members = torch.nn.functional.one_hot(clusters, count).double()
    mixture = TrajectoryMixture(count, segments.squares.shape[1]).to(members.device)
    maximize(mixture, members.sum(0), members.T @ sample.flat().double())
    for _ in range(iterations):
        em_step(mixture, segments)
    return mixture


@dataclass(frozen=True)
class SegmentalTokenizer:
    """A tokenizer that labels speech by its segments' trajectories, and leaves pauses out.

    Attributes:
        spectra: What the segmenter sees of each utterance of `features`.
        shortest: The fewest frames in a segment.
    """

    features: FeatureSet
    spectra: FeatureSet
    projection: Projection
    shortest: int

    def __call__(
        self, names: Sequence[str], mean_seconds: float, device: torch.device
    ) -> dict[str, list[Word]]:
        """Train a component for each of `names`, and give each segment its likeliest."""
        rate = self.features.front_end.frame_rate
        utterances = self.features.utterances
        sample = utterances[:: 1 + len(utterances) // PENALTY_UTTERANCES]
        stretches = [frames for u in sample for _, frames in self._stretches(u)]
        penalty = fit_penalty(stretches, mean_seconds * rate, self.shortest)
        step = 1 + int(self.features.seconds / mean_seconds) // MAX_TRAINED_ON
        parts = [segments for _, segments in self._segmented(utterances[::step], penalty)]
        count = sum(len(part.grams) for part in parts)
        if count < MIN_SEGMENTS_PER_UNIT * len(names):
            raise InputError(
                f"{self.features.corpus.path} has only {count} segments of speech, too few for "
                f"{len(names)} units; add audio, or lower units.count"
            )
        mixture = train_mixture(Segments.joined(parts).to(device), len(names))

        tokens: dict[str, list[Word]] = {u.id: [] for u in utterances}
        with torch.no_grad():
            for spans, segments in self._segmented(utterances, penalty):
                confidences, best = mixture(segments.to(device)).softmax(1).max(1)
                labeled = zip(spans, best.tolist(), confidences.tolist(), strict=True)
                for (name, first, last), unit, confidence in labeled:
                    tokens[name].append(Word(names[unit], first / rate, last / rate, confidence))
        return tokens

    def _stretches(self, utterance: Utterance) -> list[tuple[int, np.ndarray]]:
        """Return the first frame and the spectra of each stretch of speech in an utterance."""
        front_end = self.spectra.front_end
        length = self.features.lengths[utterance.id]
        frames = self.spectra.batch([utterance]).frames[0, :length].numpy()
        spans = [(0, len(frames))]
        if (column := front_end.loudness_column) is not None:
            is_bands = isinstance(front_end, CepstralFrontEnd)
            loudness = frames.mean(1) if is_bands else frames[:, column]
            spans = speech_spans(loudness, front_end.frame_rate)
        return [(start, frames[start:end]) for start, end in spans if end - start >= self.shortest]

    def _segmented(
        self, utterances: Sequence[Utterance], penalty: float
    ) -> Iterator[tuple[list[Span], Segments]]:
        """Yield the spans and the statistics of the segments of a few utterances at a time."""
        parts = [utterances[i : i + AT_ONCE] for i in range(0, len(utterances), AT_ONCE)]
        spans_by_part = ranks.map_over_ranks(
            partial(map_threads, partial(self._spans, penalty)), parts
        )
        for part, spans in zip(track(parts, "Segmenting"), spans_by_part, strict=True):
            rows = []
            for utterance, utterance_spans in zip(part, spans, strict=True):
                frames = self.features.batch([utterance]).projected(self.projection).frames[0]
                rows += [frames[first:last] for _, first, last in utterance_spans]
            if rows:
                lengths = torch.tensor([len(x) for x in rows])
                yield list(chain(*spans)), Segments.of(torch.cat(rows), lengths)

    def _spans(self, penalty: float, utterance: Utterance) -> list[Span]:
        spans: list[Span] = []
        for start, frames in self._stretches(utterance):
            edges = start + segment(frames, penalty, self.shortest, LONGEST_SEGMENT)
            spans += [(utterance.id, first, last) for first, last in pairwise(edges.tolist())]
        return spans
