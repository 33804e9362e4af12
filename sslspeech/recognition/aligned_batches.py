"""Aligned speech as padded tensors and graphs, for training anything through a recognizer."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import SpeechBatch, groups_of
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.denominator import PhoneNgram
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.models.acoustic import AcousticModel
from sslspeech.runtime.devices import send
from sslspeech.runtime.spilling import SpillingDict

BATCH_SECONDS = 16.0
DENOMINATOR_ORDER = 2
PADDING = -1  # In place of a state, after an utterance's end.


@dataclass(frozen=True)
class Batch:
    """Padded utterances of similar length, with their alignments and graphs.

    Attributes:
        ids: The utterances' ids.
        features: [B, T, width] in float32, as the Gaussians take them: normalized, projected and,
            for a speaker-adapted model, transformed. The padding is zero.
        lengths: [B], the numbers of frames. They stay on the CPU.
        alignments: [B, T], each frame's tied state on the best path, or -1 for padding.
        numerators: For each utterance, the paths of the denominator that its words allow.
        denominator: All sequences of phones, weighted by a bigram of the aligned speech.
        transcribed: [B], false where the words are the recognizer's own.
        weights: [B], how much each utterance counts. Only self-training changes them from 1.
    """

    ids: list[str]
    features: Tensor
    lengths: Tensor
    alignments: Tensor
    numerators: list[HmmGraph] = field(repr=False)
    denominator: HmmGraph = field(repr=False)
    transcribed: Tensor
    weights: Tensor
    static: SpeechBatch = field(repr=False)

    def to(self, device: torch.device | str) -> "Batch":
        """Return the batch with all its tensors but `lengths` on `device`."""
        names = ("features", "alignments", "transcribed", "weights")
        moved = {name: send(getattr(self, name), device) for name in names}
        return replace(self, static=self.static.to(device), **moved)  # type: ignore[arg-type]


class Batches:
    """A corpus as `Batch`es, from the shortest utterances to the longest. Index or iterate it.

    Each batch is put together when it is asked for, so memory does not grow with the corpus.

    Attributes:
        width: The number of features in a frame.
        states: The number of tied states.
        denominator: The graph that all the batches share.
        skipped: The reason for each utterance that was left out, by id.
    """

    def __init__(
        self,
        model: AcousticModel,
        speech: TranscribedSpeech,
        transforms: Tensor | None,
        recognized: Collection[str] = (),
        seconds: float = BATCH_SECONDS,
    ) -> None:
        self._speech = speech
        self._recognized = recognized
        self._tree = model.hmm.tree
        self._projection = model.projection
        self._transforms = None if transforms is None else transforms.cpu()
        aligned = [u for u in speech.features.utterances if u.id in speech.alignments]
        self._groups = groups_of(aligned, speech.features, seconds)
        phones = (speech.alignments[u.id].symbols.tolist() for u in aligned)
        self._ngram = PhoneNgram(phones, DENOMINATOR_ORDER)
        self._numerators = SpillingDict[HmmGraph]()
        self.width: int = model.projection.dimension
        self.states: int = self._tree.pdfs
        self.denominator = expand(self._ngram.graph(), self._tree)
        self.skipped: dict[str, str] = speech.features.corpus.skipped

    @cached_property
    def log_priors(self) -> Tensor:
        """The log of each tied state's share of the aligned frames, [states]."""
        counts = np.ones(self.states)
        for utterance in (u for group in self._groups for u in group):
            counts += np.bincount(self._states_of(utterance.id), minlength=self.states)
        return torch.from_numpy(np.log(counts / counts.sum())).float()

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        static = self._speech.features.batch(self._groups[index])
        ids = [utterance.id for utterance in static.utterances]
        states = [torch.from_numpy(self._states_of(name)) for name in ids]
        alignments = pad_sequence(states, batch_first=True, padding_value=PADDING)
        features = static.projected(self._projection, self._transforms).frames
        return Batch(
            ids=ids,
            features=features.masked_fill((alignments == PADDING)[..., None], 0.0),
            lengths=static.lengths,
            alignments=alignments,
            numerators=[self._numerator_of(name) for name in ids],
            denominator=self.denominator,
            transcribed=torch.tensor([name not in self._recognized for name in ids]),
            weights=torch.tensor([self._speech.weights.get(name, 1.0) for name in ids]),
            static=static,
        )

    def signature(self) -> list[object]:
        """Return values that differ whenever the batches would."""
        matrices = self._projection.matrix, self._transforms
        return [self._speech.signature(), self._speech.alignments, self._tree, matrices, len(self)]

    def _states_of(self, name: str) -> np.ndarray:
        return self._speech.alignments[name].labels(self._tree).astype(np.int64) // 2

    def _numerator_of(self, name: str) -> HmmGraph:
        if name not in self._numerators:
            transcript = self._speech.lang.transcript_graph(self._speech.transcripts[name])
            self._numerators[name] = expand(self._ngram.restricted_to(transcript), self._tree)
        return self._numerators[name]
