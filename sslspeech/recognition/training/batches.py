"""Aligned speech as padded tensors and graphs, for training anything through a recognizer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import get_worker_info

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import SpeechBatch, groups_of
from sslspeech.features.encoders.layers import padding_of
from sslspeech.fsa.graphs.arcs import SILENCE_WORD, HmmGraph
from sslspeech.fsa.graphs.denominator import PhoneNgram
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.models.acoustic import AcousticModel
from sslspeech.runtime.devices import send
from sslspeech.runtime.spilling import SpillingDict

BATCH_SECONDS = 16.0
PADDING = -1  # In place of a state, after an utterance's end.
FRAME_FIELDS = ("features", "alignments", "confidences")
DEVICE_FIELDS = (*FRAME_FIELDS, "transcribed", "weights")


@dataclass(frozen=True)
class Batch:
    """Padded utterances of similar length, with their alignments and graphs.

    Attributes:
        ids: The utterances' ids.
        features: What the network takes. For your own, that is [B, T, width] in float32, as the
            Gaussians take them: normalized, projected and, for a speaker-adapted model,
            transformed, with zeros as padding. For an encoder it is no tensor; only pass it on.
        lengths: [B], the numbers of frames. They stay on the CPU.
        alignments: [B, T], each frame's tied state on the best path, or -1 for padding.
        confidences: [B, T], the posterior of each frame's word: 1 in a true transcript, and 0 for
            padding.
        numerators: For each utterance, the paths of the denominator that its words allow.
        denominator: All sequences of phones, weighted by an n-gram of the aligned speech.
        transcribed: [B], false where the words are the recognizer's own.
        is_transcribed: All of them have true transcripts. In a training step, all or none do.
        weights: [B], how much each utterance counts. Only self-training changes them from 1.
    """

    ids: list[str]
    features: Any
    lengths: Tensor
    alignments: Tensor
    confidences: Tensor
    numerators: list[HmmGraph] = field(repr=False)
    denominator: HmmGraph = field(repr=False)
    transcribed: Tensor
    is_transcribed: bool
    weights: Tensor
    static: SpeechBatch | None = field(repr=False)

    def to(self, device: torch.device | str) -> "Batch":
        """Return the batch with all its tensors but `lengths` on `device`."""
        return self._mapped(lambda tensor: send(tensor, device))

    def pin_memory(self) -> "Batch":
        """Return the batch in memory that a GPU can read while it works. A loader calls this."""
        return self._mapped(Tensor.pin_memory)

    def split(self, parts: int) -> Iterator["Batch"]:
        """Yield its utterances as at most so many batches, which keep its padding."""
        size = -(-len(self.ids) // parts)
        for rows in (slice(first, first + size) for first in range(0, len(self.ids), size)):
            names = ("ids", "lengths", "numerators", *DEVICE_FIELDS)
            static = self.static and self.static.rows(rows)
            yield replace(self, static=static, **{x: getattr(self, x)[rows] for x in names})

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        def changed(value: Any) -> Any:
            return change(value) if isinstance(value, Tensor) else value.mapped(change)

        static = self.static and replace(self.static, frames=change(self.static.frames))
        return replace(self, static=static, **{x: changed(getattr(self, x)) for x in DEVICE_FIELDS})


@dataclass(frozen=True)
class TrainingPlan:
    """How a stage wants its speech to be trained on.

    Attributes:
        seconds: The speech in one batch of one rank.
        steps: Of each rank, over all the epochs. Without it, an epoch goes through the speech once.
        alpha: The weight of an untranscribed batch's loss.
        objective: Without a denominator, it leaves MMI out, and `smbr` takes MMI's place.
        order: Of the denominator's n-gram.
    """

    seconds: float = BATCH_SECONDS
    steps: int | None = None
    alpha: float = 1.0
    objective: Objective = field(default_factory=lambda: Objective("mmi"))
    order: int = 2


class Batches:
    """A corpus as `Batch`es, from the shortest utterances to the longest. Index or iterate it.

    Each batch is put together when it is asked for, so memory does not grow with the corpus.

    Attributes:
        width: The number of features in a frame.
        states: The number of tied states.
        skipped: The reason for each utterance that was left out, by id.
    """

    def __init__(
        self,
        model: AcousticModel,
        speech: TranscribedSpeech,
        transforms: Tensor | None,
        recognized: Mapping[str, Sequence[float]] = MappingProxyType({}),
        plan: TrainingPlan | None = None,
    ) -> None:
        self.model, self.speech, self.plan = model, speech, plan or TrainingPlan()
        self.transforms = None if transforms is None else transforms.cpu()
        self._projection = replace(model.projection, matrix=model.projection.matrix.cpu())
        self.recognized = recognized  # The confidence of each word of each machine transcript.
        self.utterances = [u for u in speech.features.utterances if u.id in speech.alignments]
        self.width: int = model.projection.dimension
        self.states: int = model.hmm.tree.pdfs
        self.skipped: dict[str, str] = speech.features.corpus.skipped

    @cached_property
    def denominator(self) -> HmmGraph:
        """The graph that all the batches share."""
        return expand(self._ngram.graph(), self.model.hmm.tree)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of frames that each tied state is aligned with, plus one."""
        counts = np.ones(self.states)
        for utterance in self.utterances:
            counts += np.bincount(self._states_of(utterance.id), minlength=self.states)
        return counts

    @property
    def log_priors(self) -> Tensor:
        """The log of each tied state's share of the aligned frames, [states]."""
        return torch.from_numpy(np.log(self.counts / self.counts.sum())).float()

    @property
    def step_shares(self) -> Tensor:
        """Each tied state's share of a step's loss, in which untranscribed speech counts α."""
        weighted = zip((1.0, self.plan.alpha), self.kinds, strict=False)
        shares = sum(weight * kind.counts / kind.counts.sum() for weight, kind in weighted)
        return torch.from_numpy(shares / np.sum(shares)).float()

    @cached_property
    def kinds(self) -> list["Batches"]:
        """The transcribed speech and then the untranscribed, leaving out one that is empty.

        Each has its own denominator, so that α changes nothing but a weight.
        """
        kinds = []
        for is_recognized in (False, True):
            kind = copy(self)
            for name in ("denominator", "counts", "_groups", "_ngram", "_numerators"):
                vars(kind).pop(name, None)
            kind.utterances = [
                u for u in self.utterances if (u.id in self.recognized) == is_recognized
            ]
            kinds += [kind] if kind.utterances else []
        return kinds

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        return self.batch(self._groups[index])

    def batch(
        self, utterances: Sequence[Utterance], random: np.random.Generator | None = None
    ) -> Batch:
        """Return any of its utterances as a batch. With `random`, it is varied for training."""
        ids = [utterance.id for utterance in utterances]
        states = [torch.from_numpy(self._states_of(name)) for name in ids]
        features, static = self._features(utterances, random)
        has_graphs = bool(self.plan.objective.weights.denominator)
        return Batch(
            ids=ids,
            features=features,
            lengths=torch.tensor([len(own) for own in states]),
            alignments=pad_sequence(states, batch_first=True, padding_value=PADDING),
            confidences=pad_sequence(list(map(self._confidences_of, ids)), batch_first=True),
            numerators=[self._numerator_of(name) for name in ids] if has_graphs else [],
            denominator=self.denominator,
            transcribed=torch.tensor([name not in self.recognized for name in ids]),
            is_transcribed=self.recognized.keys().isdisjoint(ids),
            weights=torch.tensor([self.speech.weights.get(name, 1.0) for name in ids]),
            static=static,
        )

    def prepare_for_workers(self) -> None:
        """Do what a forked process cannot, or what each would otherwise do again."""
        for group in self._groups:
            self.speech.features.batch(group)  # One of several ranks reads frames at first use.

    def signature(self) -> list[object]:
        """Return values that differ whenever the batches would."""
        model = self.model.hmm.tree, self.model.projection.matrix, self.transforms
        return [self.speech.signature(), self.speech.alignments, model, dict(self.recognized)]

    def _features(
        self, utterances: Sequence[Utterance], random: np.random.Generator | None
    ) -> tuple[Any, SpeechBatch | None]:
        """Return what the network takes, and the static features if it is made from those."""
        static = self.speech.features.batch(utterances)
        frames = static.projected(self._projection, self.transforms).frames
        is_padding = padding_of(static.lengths.tolist(), frames.device)
        return frames.masked_fill(is_padding[..., None], 0.0), static

    @cached_property
    def _groups(self) -> list[list[Utterance]]:
        return groups_of(self.utterances, self.speech.features, self.plan.seconds)

    @cached_property
    def _ngram(self) -> PhoneNgram:
        phones = (self.speech.alignments[u.id].symbols.tolist() for u in self.utterances)
        return PhoneNgram(phones, self.plan.order)

    @cached_property
    def _numerators(self) -> SpillingDict[HmmGraph]:
        return SpillingDict()

    def _states_of(self, name: str) -> np.ndarray:
        return self.speech.alignments[name].labels(self.model.hmm.tree).astype(np.int64) // 2

    def _confidences_of(self, name: str) -> Tensor:
        if not (of_words := self.recognized.get(name)):
            return torch.ones(self.speech.features.lengths[name])
        # A phone has the confidence of the word that ends with it or next after it.
        alignment = self.speech.alignments[name]
        ends_word: np.ndarray = alignment.words > SILENCE_WORD
        words_before = (ends_word.cumsum() - ends_word).clip(max=len(of_words) - 1)
        of_phones = np.array(of_words, np.float32)[words_before]
        return torch.from_numpy(np.repeat(of_phones, alignment.durations.sum(1)))

    def _numerator_of(self, name: str) -> HmmGraph:
        if name in self._numerators:
            return self._numerators[name]
        transcript = self.speech.lang.transcript_graph(self.speech.transcripts[name])
        graph = expand(self._ngram.restricted_to(transcript), self.model.hmm.tree)
        if get_worker_info() is None:  # A worker could only keep it in memory.
            self._numerators[name] = graph
        return graph
