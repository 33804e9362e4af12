"""Scoring frames under an HMM's tied states, by the kernels and without gradients."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.expansion_kernel import expand_rows
from sslspeech.models.hmm_parameters import HmmParameters
from sslspeech.models.mixture_kernel import score_pdfs
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.devices import send
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.threads import map_threads

SMALLEST_WEIGHT = 1e-30


def with_transitions(emissions: Tensor, transitions: Tensor, pdfs: Tensor) -> Tensor:
    """From emissions [B, T, C / 2] of the tied states `pdfs` [B, C / 2] to their labels' scores."""
    own = transitions.index_select(0, pdfs.flatten()).view(len(pdfs), 1, -1, 2)
    return (emissions.unsqueeze(3) + own).flatten(2)


def pdf_table(graphs: Sequence[HmmGraph]) -> Tensor:
    """Each graph's tied states, padded with zeros: [B, C / 2]."""
    table = np.zeros((len(graphs), max(1, *(len(graph.pdfs) for graph in graphs))), np.int64)
    for row, graph in zip(table, graphs, strict=True):
        row[: len(graph.pdfs)] = graph.pdfs
    return torch.from_numpy(table)


class HmmScorer:
    """An HMM's current parameters, laid out once for a pass over float32 frames."""

    @torch.no_grad()
    def __init__(self, hmm: HmmParameters) -> None:
        self.hmm, self.scorer = hmm, hmm.mixtures.scorer(torch.float32)
        self._lay_out(self.scorer.weights, hmm.mixtures.log_weights(), hmm.log_transitions())

    @classmethod
    def of_tables(cls, hmm: HmmParameters, scorer: Scorer, *parameters: Tensor) -> "HmmScorer":
        """Return the scorer of natural parameters [K, G], log weights and log transitions."""
        model = cls.__new__(cls)
        model.hmm, model.scorer = hmm, scorer
        model._lay_out(*(parameter.detach() for parameter in parameters))
        return model

    def _lay_out(self, natural: Tensor, log_weights: Tensor, transitions: Tensor) -> None:
        self.gaussians = natural.T.contiguous()
        self.weights = log_weights.exp().float().clamp(min=SMALLEST_WEIGHT)
        self.transitions = transitions.float()

    @cached_property
    def layout(self) -> Tensor:
        """The mixtures' `Layout` on the model's device, [P, 3]."""
        return send(np.stack(self.hmm.mixtures.layout, 1), self.hmm.device)

    @torch.no_grad()
    def label_scores(self, frames: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]) -> Tensor:
        """`HMM.label_scores` without gradients. Kernels score only what each graph uses."""
        if frames.device.type != "cpu":
            pdfs = send(pdf_table(graphs), frames.device)
            emissions = SCORING.on(frames.device)(self, frames, pdfs)
            return with_transitions(emissions, self.transitions, pdfs)
        return self._compiled(frames, lengths, [graph.pdfs for graph in graphs], self.transitions)

    @torch.no_grad()
    def emissions(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Every tied state's log-density, [B, T, P]."""
        if frames.device.type != "cpu":
            pdfs = torch.arange(self.hmm.mixtures.pdfs, device=frames.device)
            return SCORING.on(frames.device)(self, frames, pdfs.expand(len(frames), -1))
        every = [np.arange(self.hmm.mixtures.pdfs)] * len(frames)
        return self._compiled(frames, lengths, every, 0 * self.transitions)[..., ::2]

    def _compiled(
        self, frames: Tensor, lengths: Tensor, pdfs: list[np.ndarray], transitions: Tensor
    ) -> Tensor:
        scores = np.empty((*frames.shape[:2], 2 * max(map(len, pdfs))), np.float32)
        model = (self.gaussians.view(-1).numpy(), self.weights.numpy(), *self.hmm.mixtures.layout)
        moves, ends = transitions.numpy(), lengths.tolist()
        values, expansion = frames.contiguous().numpy(), self.scorer.expansion(frames[0])

        def score(b: int) -> None:
            expanded = np.zeros((ends[b], self.gaussians.shape[1]), np.float32)
            expand_rows(values[b, : ends[b]], *expansion, expanded.ravel(), expanded.shape[1])
            scores[b] = 0.0
            score_pdfs(expanded, *model, moves, pdfs[b], scores[b])

        map_threads(score, range(len(pdfs)))
        return torch.from_numpy(scores)


@torch.no_grad()
def chosen_emissions(model: HmmScorer, frames: Tensor, pdfs: Tensor) -> Tensor:
    """The log-density [B, T, J] of each utterance's frames under its own tied states [B, J]."""
    return model.hmm.mixtures.chosen(frames, pdfs)


def example_scoring(device: torch.device, frames: int) -> tuple[HmmScorer, Tensor, Tensor]:
    """Seeded arguments for `chosen_emissions`, with more Gaussians than a kernel's block."""
    generator = torch.Generator().manual_seed(0)
    hmm = HmmParameters.random(phones=1, dimension=39, components=20, seed=0)
    hmm.mixtures.gaussians.standard_means.data /= 4  # So that they overlap.
    hmm.mixtures.weight_logits.data.normal_(generator=generator)
    speech, pdfs = torch.randn(2, frames, 39, generator=generator), torch.tensor([[0, 2], [1, 2]])
    return HmmScorer(hmm.to(device)), speech.to(device), pdfs.to(device)


SCORING = FusedOperation(
    "mixture scoring",
    chosen_emissions,
    "sslspeech.models.mixture_triton:chosen_emissions",
    example_scoring,
)
