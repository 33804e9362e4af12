"""The three accumulators of an HMM: from transcripts, and from lattices that it scores anew.

Paths are weighed as in decoding, by `acoustic / lm_weight + lm`. Log-probabilities are multiplied
back by `lm_weight`, so that the statistics are exactly their gradient, as for a classifier.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.estimation.objectives import Objective, with_margins
from sslspeech.estimation.statistics import Accumulators, Statistics
from sslspeech.estimation.transcribed import Expectation, TranscribedSpeech
from sslspeech.features.batches import FeatureSet, SpeechBatch
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.phone_graph import SILENCE_COST
from sslspeech.fsa.lattice.state_lattice import StateLattice, cell_covariances, cell_posteriors
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_parameters import HmmParameters
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.posterior_sharing import Posteriors, gaussian_posteriors
from sslspeech.recognition.decoder import Decoder
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import send
from sslspeech.runtime.ragged import group_sum
from sslspeech.runtime.spilling import SpillingDict
from sslspeech.training.checkpoints import cached_items

# The indices of the three accumulators.
NUMERATOR = 0  # The transcripts' paths.
DENOMINATOR = 1  # Their competitors.
UNLABELED = 2  # The lattices of untranscribed speech.
# A weak language model leaves mistakes to learn from. Its order, by whether it is of phones:
DENOMINATOR_ORDERS = {False: 1, True: 2}
PRIOR_FRAMES = 20.0  # Per Gaussian, on average.


class SequenceBatch(NamedTuple):
    """Projected speech, and the lattices of each accumulator that it adds to."""

    speech: SpeechBatch
    lattices: Mapping[int, list[StateLattice]]


class LatticeShare(NamedTuple):
    """An accumulator's lattices, by utterance id.

    Attributes:
        own: The lattices of this rank's batches.
        checksums: A number for each lattice of any rank.
    """

    own: Mapping[str, StateLattice]
    checksums: Mapping[str, float]

    @classmethod
    def of(
        cls, features: FeatureSet, lattices: Iterable[tuple[str, StateLattice]]
    ) -> "LatticeShare":
        """Keep this rank's share of `lattices`, which cover all of `features` or are empty."""
        own_ids = {u.id for u in features.share().utterances}
        own = SpillingDict[StateLattice]()
        checksums = {}
        for name, lattice in lattices:
            checksums[name] = lattice.fsa.scores.sum() + lattice.labels.sum()
            if name in own_ids:
                own[name] = lattice
        return cls(own, checksums)


@dataclass(frozen=True)
class SequenceData:
    """Speech to maximize an objective on. Iterate for this rank's batches.

    Attributes:
        lattices: For each accumulator. A numerator's has one path.
        weights: How much each utterance counts, where that is not 1.
        prior: A model whose pseudo-observations stand in for the speech that it was trained on.
        objective: Its margins are added in the denominator. For `smbr`, the numerator takes the
            cells through which paths are more accurate than the average, and the denominator the
            others. The numerator's total is then the expected number of frames in the right state.
    """

    features: FeatureSet
    projection: Projection
    transforms: Tensor | None
    lm_weight: float
    lattices: tuple[LatticeShare, ...]
    weights: Mapping[str, float]
    prior: HMM | None = None
    objective: Objective = field(default_factory=lambda: Objective("mmi"))

    @classmethod
    def of(
        cls,
        speech: TranscribedSpeech,
        unlabeled: set[str],
        transforms: Tensor | None,
        denominator_decoder: Decoder | None,
        decoder: Decoder,
    ) -> "SequenceData":
        """Make the three accumulators' lattices, from speech aligned by `decoder`'s model.

        Args:
            unlabeled: The utterances whose transcripts are set aside for `decoder`'s lattices.
            denominator_decoder: Makes the denominator's lattices, if the objective has one.
        """
        features = speech.features
        labeled = [
            u for u in features.utterances if u.id in speech.alignments and u.id not in unlabeled
        ]
        untranscribed = [u for u in features.utterances if u.id in unlabeled]

        def path(name: str) -> tuple[np.ndarray, float]:
            return _reference(speech, name, denominator_decoder or decoder)

        known, unknown = features.subset(labeled), features.subset(untranscribed)
        competing = _state_lattices(denominator_decoder, known, transforms)
        lattices = (
            LatticeShare.of(known, ((u.id, StateLattice.of_path(*path(u.id))) for u in labeled)),
            LatticeShare.of(known, ((name, x.including(*path(name))) for name, x in competing)),
            LatticeShare.of(unknown, _state_lattices(decoder, unknown, transforms)),
        )
        return cls(
            features.subset(labeled + untranscribed),
            decoder.model.projection,
            transforms,
            decoder.options.lm_weight,
            lattices,
            speech.weights,
        )

    def __len__(self) -> int:
        return sum(len(part) for part, _ in self._parts())

    def __iter__(self) -> Iterator[SequenceBatch]:
        for part, kinds in self._parts():
            for batch in part:
                lattices = {
                    k: [self.lattices[k].own[u.id] for u in batch.utterances] for k in kinds
                }
                yield SequenceBatch(batch, lattices)

    def _parts(self) -> Iterator[tuple[FeatureSet, list[int]]]:
        for kinds in ([NUMERATOR, DENOMINATOR], [UNLABELED]):
            named = self.lattices[kinds[0]].checksums
            part = self.features.subset([u for u in self.features.utterances if u.id in named])
            yield part.share(), [kind for kind in kinds if self.lattices[kind].checksums]

    def signature(self) -> list[object]:
        """Return values that differ whenever a pass over this data would."""
        totals = [list(share.checksums.values()) for share in self.lattices]
        speech = [self.features.signature(), self.projection, self.transforms, self.weights]
        return [*speech, self.lm_weight, totals, self.prior and self.prior.state_dict()]

    def projected(self, device: torch.device, batch: SequenceBatch) -> SequenceBatch:
        """Return a batch on `device`, with its frames projected as the model takes them."""
        speech = batch.speech.to(device).projected(self.projection, self.transforms)
        return SequenceBatch(speech, batch.lattices)

    def expectations(
        self, model: HmmScorer, batch: SequenceBatch
    ) -> Iterator[tuple[int, Expectation]]:
        """Yield the index and the posteriors of each accumulator that the batch adds to."""
        frames = batch.speech.frames
        expanded = model.scorer.expand(frames.flatten(0, 1))
        utterance_weights = [self.weights.get(u.id, 1.0) for u in batch.speech.utterances]
        weights = send(np.array(utterance_weights, np.float64), frames.device)

        def expectation(cells: Posteriors, shares: Tensor, totals: Tensor) -> Expectation:
            kept = cells._replace(weights=shares.float()).likely().scaled(weights, frames.shape[1])
            return Expectation(kept, self.lm_weight * (totals @ weights))

        for kind, lattices in batch.lattices.items():
            is_smbr = self.objective.name == "smbr"
            if is_smbr and kind == NUMERATOR:
                continue
            cells = _cells_of(lattices, frames.shape[1]).to(frames.device)
            scores = gaussian_posteriors(model, expanded, cells, False).log_likelihoods
            scores = (scores + model.transitions.flatten()[cells.labels]).double()
            scores = scores / self.lm_weight
            if kind == DENOMINATOR and self.objective.has_margins:
                is_correct = _agrees_with_path(batch, model.hmm.tree.phone_of_pdfs)
                scores = with_margins(scores, self.objective, send(is_correct, frames.device))
            if is_smbr:
                is_correct = _agrees_with_path(batch, np.arange(model.hmm.tree.pdfs))
                accuracies, gradient = cell_covariances(lattices, scores, is_correct)
                yield NUMERATOR, expectation(cells, gradient.clamp(min=0), accuracies)
                yield DENOMINATOR, expectation(cells, (-gradient).clamp(min=0), 0 * accuracies)
            else:
                totals, shares = cell_posteriors(lattices, scores)
                yield kind, expectation(cells, shares, totals)

    def prior_statistics(self, hmm: HmmParameters) -> tuple[Statistics, Tensor]:
        """Return the statistics of the prior's pseudo-frames, and the mixture weights' counts.

        The log-likelihood is that under `hmm`. Without a prior, all the counts are zero.
        """
        mixtures = (self.prior or hmm).mixtures
        gaussians = mixtures.gaussians
        current = hmm.mixtures
        prior_weight = 0.0 if self.prior is None else 1.0
        with torch.no_grad():
            counts = mixtures.log_weights().exp() * prior_weight
            counts *= PRIOR_FRAMES * gaussians.count / mixtures.pdfs
            occupancy = group_sum(counts, mixtures.members, gaussians.count)
            frames = Statistics.pseudo_counts(
                gaussians.covariance, occupancy, gaussians.standard_means, gaussians.covariances()
            )
        total = frames.expected_log_density(current.gaussians) + counts @ current.log_weights()
        return replace(frames, log_likelihood=total), counts

    def measure(self, hmm: HMM) -> Accumulators:
        """Return the accumulators of one pass over all the speech, under `hmm`."""
        accumulator = SequenceAccumulator(hmm, self)
        for batch in self:
            accumulator.add(self.projected(hmm.device, batch))
        return accumulator.total()


class SequenceAccumulator:
    """The running sums over batches of `data`, under one fixed model."""

    def __init__(self, hmm: HMM, data: SequenceData) -> None:
        self._model = HmmScorer(hmm)
        self._data = data
        self._sums = [HmmAccumulator(self._model) for _ in data.lattices]
        self._totals = hmm.stay_logits.new_zeros(len(self._sums))

    def add(self, batch: SequenceBatch) -> None:
        """Add a batch that is on the model's device."""
        for kind, (posteriors, total) in self._data.expectations(self._model, batch):
            self._sums[kind].add(batch.speech.frames, posteriors)
            self._totals[kind] += total

    @torch.no_grad()
    def total(self) -> Accumulators:
        """Return the sums over all ranks. The prior's frames are part of the numerator."""
        parts = [accumulator.statistics() for accumulator in self._sums]
        parts, totals = ranks.all_reduce((parts, self._totals))
        numerator, denominator, unlabeled = (
            replace(part.gaussians, log_likelihood=total)
            for part, total in zip(parts, totals.unbind(), strict=True)
        )
        prior, counts = self._data.prior_statistics(self._model.hmm)
        weights = torch.stack([parts[0].weights + counts, parts[1].weights, parts[2].weights])
        return Accumulators(numerator + prior, denominator, unlabeled, weights)


def _cells_of(lattices: Sequence[StateLattice], frames: int) -> Posteriors:
    """Return the cells of a batch's lattices, each with a weight of 1, given its padded length."""
    rows = np.concatenate([index * frames + x.frames for index, x in enumerate(lattices)])
    labels = np.concatenate([lattice.labels for lattice in lattices])
    return Posteriors(torch.tensor(rows).long(), torch.tensor(labels).long(), torch.ones(len(rows)))


def _agrees_with_path(batch: SequenceBatch, classes: np.ndarray) -> np.ndarray:
    """Return whether each cell of the denominators is in the numerator's class at its frame.

    Args:
        classes: Of each tied state, such as its phone.
    """
    flags = []
    for path, lattice in zip(batch.lattices[NUMERATOR], batch.lattices[DENOMINATOR], strict=True):
        right_classes = classes[path.labels // 2]
        flags.append(classes[lattice.labels // 2] == right_classes[lattice.frames])
    return np.concatenate(flags)


def _state_lattices(
    decoder: Decoder | None, features: FeatureSet, transforms: Tensor | None
) -> Iterator[tuple[str, StateLattice]]:
    """Yield each utterance's id and state lattice. A resumed run finds them in its checkpoints."""
    if not decoder or not features.utterances:
        return iter(())
    hmm, projection = decoder.model.hmm, decoder.model.projection

    def inputs() -> object:
        search = decoder.grammar.graph(hmm.tree), decoder.options, decoder.engine.name
        return [
            "state lattices",
            hmm.arrays(),
            search,
            features.signature(),
            projection,
            transforms,
        ]

    return cached_items(
        inputs, lambda: ((u.id, x) for u, x in decoder.state_lattices(features, transforms))
    )


def _reference(speech: TranscribedSpeech, name: str, decoder: Decoder) -> tuple[np.ndarray, float]:
    """Return an alignment's label at each frame, and its path's score without the HMM's part."""
    alignment = speech.alignments[name]
    grammar, options = decoder.grammar, decoder.options
    phones = alignment.symbols // context.PLACES
    if grammar.is_phonetic:
        tokens = [speech.lang.phones[phone] for phone in phones[phones > context.NOISE]]
    else:
        tokens = list(speech.transcripts[name])
    score = grammar.sentence_score(tokens, options.lm_weight, options.word_bonus)
    score += SILENCE_COST * (phones == context.SILENCE).sum() / options.lm_weight
    return alignment.labels(decoder.model.hmm.tree), score
