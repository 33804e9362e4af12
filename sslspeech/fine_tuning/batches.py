"""The batches of fine-tuning. Each depends only on the seed and its number, so a run can resume."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet, groups_of
from sslspeech.features.encoders.chunks import chunks_of
from sslspeech.fine_tuning.config import Augmentation
from sslspeech.fine_tuning.frozen_states import FrozenStates
from sslspeech.fsa.graphs.arcs import SILENCE_WORD, HmmGraph
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.denominator import PhoneNgram
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.models.tuned_encoder import halves_of_frames
from sslspeech.runtime import ranks

SORTED_AT_ONCE = 64  # Utterances. Sorting them by length saves padding.
TIME_MASK_STATES = 5  # The length of one mask.
CHANNEL_MASK_WIDTH = 16
LONGEST_ENCODED = 30.0  # Seconds that any encoder takes.


class EncodedUtterance(NamedTuple):
    """An utterance as the tuned layers take it.

    Attributes:
        states: For each chunk, the frozen layers' states [S, width].
        rows: For each chunk, the row of the head's output for each frame that the chunk gives.
        seeds: For each chunk's dropout.
    """

    utterance: Utterance
    states: list[Tensor]
    rows: list[Tensor]
    seeds: list[int]


class Targets(NamedTuple):
    """An utterance's aligned tied states [T], each frame's weight [T], and its MMI numerator."""

    states: Tensor
    weights: Tensor
    numerator: HmmGraph | None


class TrainingBatch(NamedTuple):
    """This rank's part of a step: the utterances and their targets, for each kind of speech."""

    number: int
    parts: list[tuple[list[EncodedUtterance], list[Targets]]]


@dataclass(frozen=True)
class TrainingSpeech:
    """Aligned speech of one kind.

    Attributes:
        weight: That of its loss: 1 for true transcripts, and α for a teacher's.
        confidences: For a teacher's transcripts, the weight of each word, by utterance id.
    """

    speech: TranscribedSpeech
    weight: float = 1.0
    confidences: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def utterances(self) -> list[Utterance]:
        """Those that could be aligned."""
        return [u for u in self.speech.features.utterances if u.id in self.speech.alignments]

    def phone_ngram(self, order: int) -> PhoneNgram:
        """Return the n-gram of its aligned phones, which allows each of its transcripts."""
        return PhoneNgram((x.symbols.tolist() for x in self.speech.alignments.values()), order)

    def targets(self, name: str, tree: ContextTree, ngram: PhoneNgram | None) -> Targets:
        """Return an utterance's targets. Without an `ngram` it has no numerator."""
        alignment = self.speech.alignments[name]
        phone_weights = np.ones(len(alignment.symbols), np.float32)
        if confidences := self.confidences.get(name):
            # A phone has the confidence of the word that ends with it or next after it.
            ends_word: np.ndarray = alignment.words > SILENCE_WORD
            words_before: np.ndarray = ends_word.cumsum() - ends_word
            phone_weights[:] = np.array(confidences)[words_before.clip(max=len(confidences) - 1)]
        weights = np.repeat(phone_weights, alignment.durations.sum(1))
        transcript = self.speech.lang.transcript_graph(self.speech.transcripts[name])
        numerator = expand(ngram.restricted_to(transcript), tree) if ngram else None
        states = torch.from_numpy(alignment.labels(tree) // 2)
        return Targets(states, torch.from_numpy(weights), numerator)


def encode_utterances(
    utterances: Sequence[Utterance],
    features: FeatureSet,
    frozen: FrozenStates,
    augmentation: Augmentation,
    seeds: Sequence[Sequence[int]],
) -> list[EncodedUtterance]:
    """Encode utterances with the frozen layers, each varied by a generator with its own seed."""
    front_end = frozen.front_end
    randoms = [np.random.default_rng(seed) for seed in seeds]
    possible = [x for x in augmentation.speeds if front_end.chunk_seconds / x <= LONGEST_ENCODED]
    speeds = [float(random.choice(possible or [1.0])) for random in randoms]
    plans = [chunks_of(u, front_end.chunk_seconds, front_end.frame_rate) for u in utterances]
    chunk_speeds = [speed for speed, chunks in zip(speeds, plans, strict=True) for _ in chunks]
    all_states = iter(frozen([chunk for chunks in plans for chunk in chunks], chunk_speeds))
    encoded = []
    for utterance, chunks, speed, random in zip(utterances, plans, speeds, randoms, strict=True):
        states = [_masked(x, augmentation, random) for x in islice(all_states, len(chunks))]
        frames = features.lengths[utterance.id]
        rows = halves_of_frames(front_end, chunks, list(map(len, states)), frames, speed)
        dropout_seeds = random.integers(2**62, size=len(chunks)).tolist()
        encoded.append(EncodedUtterance(utterance, states, rows, dropout_seeds))
    return encoded


def drawn_groups(
    utterances: Sequence[Utterance], features: FeatureSet, seconds: float, seed: Sequence[int]
) -> Iterator[list[Utterance]]:
    """Yield groups of about `seconds` for ever, in a new order on each pass."""
    random = np.random.default_rng(seed)
    while True:
        order = random.permutation(len(utterances))
        for start in range(0, len(order), SORTED_AT_ONCE):
            pool = [utterances[index] for index in order[start : start + SORTED_AT_ONCE]]
            groups = groups_of(pool, features, seconds)
            yield from (groups[index] for index in random.permutation(len(groups)))


@dataclass
class TrainingBatches(Dataset[TrainingBatch]):
    """Batch n holds one group of each kind of speech. The ranks divide each group among them."""

    kinds: Sequence[TrainingSpeech]
    steps: int
    seconds: float
    frozen: FrozenStates
    augmentation: Augmentation
    tree: ContextTree
    ngrams: Sequence[PhoneNgram | None]
    seed: int

    def __post_init__(self) -> None:
        self._groups = []
        for at, kind in enumerate(self.kinds):
            drawn = drawn_groups(
                kind.utterances, kind.speech.features, self.seconds, [self.seed, at]
            )
            self._groups.append(list(islice(drawn, self.steps)))

    def __len__(self) -> int:
        return self.steps

    def __getitem__(self, number: int) -> TrainingBatch:
        parts = []
        for at, kind in enumerate(self.kinds):
            share = ranks.share(list(enumerate(self._groups[at][number])))
            utterances = [utterance for _, utterance in share]
            seeds = [(self.seed, at, number, place) for place, _ in share]
            features = kind.speech.features
            encoded = encode_utterances(utterances, features, self.frozen, self.augmentation, seeds)
            targets = [kind.targets(u.id, self.tree, self.ngrams[at]) for u in utterances]
            parts.append((encoded, targets))
        return TrainingBatch(number, parts)


class DevelopmentBatches(Dataset[list[EncodedUtterance]]):
    """Held-out speech as it is. The ranks divide each batch among them."""

    def __init__(self, features: FeatureSet, frozen: FrozenStates, seconds: float) -> None:
        self.features, self.frozen = features, frozen
        self._groups = groups_of(features.utterances, features, seconds)

    def __len__(self) -> int:
        return len(self._groups)

    def __getitem__(self, number: int) -> list[EncodedUtterance]:
        utterances = ranks.share(self._groups[number])
        seeds = [[0]] * len(utterances)
        return encode_utterances(utterances, self.features, self.frozen, Augmentation(), seeds)


def _masked(states: Tensor, augmentation: Augmentation, random: np.random.Generator) -> Tensor:
    """Replace spans of time and of channels by the chunk's mean, as SpecAugment does."""
    times = _spans(len(states), TIME_MASK_STATES, augmentation.time_mask, random)
    channels = _spans(states.shape[1], CHANNEL_MASK_WIDTH, augmentation.channel_mask, random)
    is_masked = torch.from_numpy(times[:, None] | channels)
    return torch.where(is_masked, states.float().mean(0).half(), states)


def _spans(length: int, span: int, share: float, random: np.random.Generator) -> np.ndarray:
    """Return [length] flags, of which `share` are true on average, in runs of at least `span`."""
    starts = random.random(length + span - 1) < 1 - (1 - share) ** (1 / span)
    return np.convolve(starts, np.ones(span), "valid") > 0
