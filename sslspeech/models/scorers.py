"""The one interface by which a search scores an HMM's tied states, whatever does the scoring."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from sslspeech.features.batches import SpeechBatch
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.hmm_scorer import HmmScorer, with_transitions
from sslspeech.models.storage import StoredModel, with_prefix
from sslspeech.runtime.devices import send


@dataclass(frozen=True)
class SpeechToScore:
    """A batch in each form that a scorer may take, with the HMM whose states are scored.

    Attributes:
        static: The normalized features. Its utterances say where their audio is.
        projected: The same after the model's projection and any speaker's transform.
        hmm: With its means adapted to the speaker, if the search does that.
    """

    static: SpeechBatch
    projected: SpeechBatch
    hmm: HmmScorer


class StateScorer(nn.Module):
    """Gives each tied state a log-likelihood at each frame, up to a constant for that frame."""

    KIND: ClassVar[str]

    def emissions(self, speech: SpeechToScore) -> Tensor:
        """Return the scores [B, T, tied states] of a batch, without gradients."""
        raise NotImplementedError

    def label_scores(self, speech: SpeechToScore, graph: HmmGraph) -> Tensor:
        """Return the emissions plus the transitions for each label of a graph, [B, T, C]."""
        emissions = self.emissions(speech)
        pdfs = send(graph.pdfs.astype(np.int64), emissions.device)
        return with_transitions(emissions[..., pdfs], speech.hmm.transitions, pdfs[None])

    def stored(self) -> StoredModel:
        """Return all that decides its scores."""
        raise NotImplementedError

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "StateScorer":
        """Rebuild what `stored` returned."""
        raise NotImplementedError


class GaussianScorer(StateScorer):
    """Scores the states by the HMM's own mixtures, so it holds no parameters itself."""

    KIND = "gaussians"

    def emissions(self, speech: SpeechToScore) -> Tensor:
        return speech.hmm.emissions(speech.projected.frames, speech.projected.lengths)

    def label_scores(self, speech: SpeechToScore, graph: HmmGraph) -> Tensor:
        frames, lengths = speech.projected.frames, speech.projected.lengths
        return speech.hmm.label_scores(frames, lengths, [graph] * len(lengths))

    def stored(self) -> StoredModel:
        return StoredModel(self.KIND, {}, {})

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "GaussianScorer":
        return cls()


class WeightedSum(StateScorer):
    """Adds up scorers of different kinds, which make different errors."""

    KIND = "sum"

    def __init__(self, *terms: tuple[float, StateScorer]) -> None:
        super().__init__()
        self.weights = {scorer.KIND: float(weight) for weight, scorer in terms}
        self.parts = nn.ModuleDict({scorer.KIND: scorer for _, scorer in terms})

    @property
    def terms(self) -> list[tuple[float, StateScorer]]:
        """Each part with its weight."""
        parts: Mapping[str, Any] = dict(self.parts.items())
        return [(weight, parts[kind]) for kind, weight in self.weights.items()]

    @torch.no_grad()
    def emissions(self, speech: SpeechToScore) -> Tensor:
        weighted = [weight * scorer.emissions(speech) for weight, scorer in self.terms if weight]
        return sum(weighted[1:], weighted[0])

    def stored(self) -> StoredModel:
        settings: dict[str, Any] = {}
        tensors: dict[str, Tensor] = {}
        files: dict[str, bytes] = {}
        for weight, scorer in self.terms:
            part = scorer.stored()
            settings[part.kind] = {"weight": weight, **part.settings}
            tensors |= part.tensors_under(part.kind)
            files |= part.files
        return StoredModel(self.KIND, settings, tensors, files)

    @classmethod
    def of_stored_parts(
        cls, stored: StoredModel, kinds: Mapping[str, type[StateScorer]]
    ) -> "WeightedSum":
        """Rebuild what `stored` returned, given the class of each kind of part."""
        terms = []
        for kind, settings in stored.settings.items():
            part = StoredModel(kind, settings, with_prefix(stored.tensors, kind), stored.files)
            terms.append((settings["weight"], kinds[kind].from_stored(part)))
        return cls(*terms)
