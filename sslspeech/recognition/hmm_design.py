"""The shape and size of a recognizer, and the models that each stage of training starts from."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from sslspeech.data.lexicon import SPECIAL_PHONES
from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError, name_some
from sslspeech.estimation import discriminants, trees, updates
from sslspeech.estimation.statistics import Statistics
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.models.gaussians import Constraints, Gaussians
from sslspeech.models.hmm import HMM
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.models.network import NetworkShape
from sslspeech.runtime import ranks
from sslspeech.runtime.typed_config import (
    ONE_OR_MORE,
    Count,
    Listed,
    Natural,
    NonNegative,
    OrAuto,
    Positive,
    UserPath,
    checked_value,
    parsed_by,
)
from sslspeech.runtime.user_classes import UserClass

log = logging.getLogger(__name__)

STAGES = ("mono", "tri", "lda", "sat")
FARTHEST_OFFSET = 1000  # Frames.
# An encoder's frames vary little by speaker, so a transform from less speech than this does harm.
ENCODER_SPEAKER_SECONDS = 10.0
# Wider frames, such as a neural encoder's, already hold their context, and start with PCA.
WIDEST_STATIC = 60
WIDEST_HLDA = 200
QUIET_SHARE = 0.15  # The share of the frames that a flat start takes for silence.
LDA_SILENCE_WEIGHT = 0.1
OTHERS_LOGIT = -3.0  # A state's first weight logit for the other states' Gaussians in its codebook.


def read_questions(key: str, value: object) -> list[list[str]]:
    """Return the sets of phones in the file that the setting `key` names, a set to a line."""
    path = checked_value(UserPath, value, key)
    lines = [line.split() for line in normalize(read_text(path)).split("\n")]
    sets = [[SPECIAL_PHONES.get(x.lower(), x) for x in phones] for phones in lines if phones]
    if not sets:
        raise InputError(f"{path} holds no set of phones")
    return sets


@dataclass(frozen=True, kw_only=True)
class ScorerDesign:
    """The keys of `model.scorer`: a network, and how much it and the Gaussians count in a search.

    Attributes:
        module: A user's network, which takes the place of the `StateNetwork` of that shape.
    """

    offsets: Annotated[tuple[Annotated[int, Field(ge=-FARTHEST_OFFSET)], ...], ONE_OR_MORE] = (
        NetworkShape.offsets
    )
    hidden: Annotated[tuple[Count, ...], ONE_OR_MORE] = NetworkShape.hidden
    dropout: Annotated[float, Field(ge=0, le=0.999)] = NetworkShape.dropout
    gaussian_weight: NonNegative = 0.4
    network_weight: Positive = 1.5
    module: Annotated[UserClass, parsed_by(UserClass.parse, "model.scorer.module")] | None = None

    def __post_init__(self) -> None:
        if not self.offsets:
            raise InputError("model.scorer.offsets needs at least one offset")

    @property
    def shape(self) -> NetworkShape:
        """The layers of the built-in network."""
        return NetworkShape(self.offsets, self.hidden, self.dropout)


@dataclass(frozen=True, kw_only=True)
class HmmDesign:
    """The keys of `configs/model/hmm.yaml`. A size of None follows the amount of data.

    Attributes:
        speaker_seconds: The least for the `sat` stage, which only `migrations.as_begun` sets.
        questions: Sets of phones that trees may ask about; None clusters them from the data.
        places: Trees may ask about a phone's place in its word.
        size: Multiplies the automatic number of Gaussians, and its root that of tied states.
        splice: Frames on each side for the `lda` stage; None projects the frame and its deltas.
        perturb: Train the last stage again, on copies of the speech in other voices too.
        network: End with a network that scores the states beside the Gaussians.
    """

    REFUSES_OTHER_KEYS: ClassVar[bool] = True

    stages: Listed[str] = STAGES
    speaker_seconds: OrAuto[NonNegative] = None
    states: Literal[1, 3, 5] = 3
    silence_states: Literal[1, 3, 5] = 5
    context: Literal[1, 3, 5] = 3
    tying: Literal["untied", "stm", "sctm"] = "untied"
    tied_states: OrAuto[Count] = None
    gaussians: OrAuto[Count] = None
    codebooks: OrAuto[Count] = None
    size: Positive = 1.0
    questions: (
        Annotated[Sequence[Sequence[str]], parsed_by(read_questions, "model.questions")] | None
    ) = None
    places: bool = True
    deltas: Literal[0, 1, 2, 3] = 2
    projection: Literal["lda", "hlda"] = "lda"
    splice: Natural | None = 4
    dimension: Count = 40
    mllt: bool = True
    training: Literal["viterbi", "baum_welch"] = "viterbi"
    shrinkage: float = 10.0
    variance_floor: float = 0.01
    perturb: bool = False
    network: bool = False
    scorer: ScorerDesign = field(default_factory=ScorerDesign)

    def __post_init__(self) -> None:
        if list(self.stages) != ["mono", *(s for s in STAGES[1:] if s in self.stages)]:
            raise InputError(
                f"model.stages must be mono, then any of {name_some(STAGES[1:])} in that order"
            )

    @property
    def has_network(self) -> bool:
        """Whether the last stage trains a network, the built-in one or a user's."""
        return self.network or self.scorer.module is not None

    def stages_for(self, features: FeatureSet) -> Sequence[str]:
        """Return the stages to train on this speech: all but `sat`, if its speakers say little."""
        least = self.speaker_seconds
        if least is None:
            is_cepstral = isinstance(features.front_end, CepstralFrontEnd)
            least = 0.0 if is_cepstral else ENCODER_SPEAKER_SECONDS
        spoken = Counter[str]()
        for utterance in features.utterances:
            spoken[utterance.speaker] += features.lengths[utterance.id]
        least_frames = least * features.front_end.frame_rate
        adaptable = sum(frames for frames in spoken.values() if frames >= least_frames)
        if "sat" not in self.stages or 2 * adaptable >= spoken.total():
            return self.stages
        log.info("the sat stage is left out, since most speakers have under %g s of speech", least)
        return self.stages[:-1]

    def state_counts(self, phones: int) -> np.ndarray:
        """Return the number of states of each phone. The first two are silence and noise."""
        noise_states = max(3, self.silence_states)
        return np.array([self.silence_states, noise_states] + [self.states] * (phones - 2))

    def leaves_for(self, frames: float) -> int:
        """Return the number of tied states to train on this many frames of 10 ms."""
        return self.tied_states or round(0.7 * (self.size * frames) ** 0.5)

    def gaussians_for(self, frames: float, monophone: bool) -> int:
        """Return the number of Gaussians to grow to. Monophones get few if other stages follow."""
        total = self.gaussians or round(0.25 * self.size * frames**0.75)
        return min(total // 2, 1500) if monophone and len(self.stages) > 1 else total


def first_projection(features: FeatureSet, design: HmmDesign) -> Projection:
    """Return the projection that adds deltas and scales to unit variance over the corpus.

    Wide frames get no deltas, and are whitened and reduced by PCA.
    """
    wide = features.width > WIDEST_STATIC
    projection = Projection.deltas(features.width, 0 if wide else design.deltas)
    moments = discriminants.ClassMoments(1, projection.dimension, False, torch.device("cpu"))
    for batch in features.share():
        frames = batch.projected(projection).valid_frames()
        moments.add(frames, torch.zeros(len(frames), dtype=torch.long), torch.ones(len(frames)))
    moments.pool()
    mean, covariance, _ = moments.covariances()
    matrix = torch.diag(covariance.diagonal().rsqrt())
    if wide:
        values, vectors = torch.linalg.eigh(covariance)
        matrix = (vectors * values.rsqrt()).T[-design.dimension :]
    return projection.then(torch.cat([matrix, -(matrix @ mean)[:, None]], 1))


def flat_start(speech: TranscribedSpeech, projection: Projection, design: HmmDesign) -> HMM:
    """Return the monophone HMM that training starts from.

    Every state is the corpus's own Gaussian, except that silence is that of its quiet frames.
    """
    tree = ContextTree.independent(design.state_counts(len(speech.lang.phones)))
    size = projection.dimension
    column = speech.features.front_end.loudness_column
    moments = np.zeros((tree.pdfs, 1 + 2 * size))
    if column is not None:
        for batch in speech.features.share():
            loudness = batch.valid_frames()[:, column]
            quiet = loudness <= loudness.kthvalue(1 + int(QUIET_SHARE * len(loudness))).values
            frames = batch.projected(projection).valid_frames()[quiet].double().numpy()
            sums, squares = frames.sum(0), (frames**2).sum(0)
            moments[tree.phone_of_pdfs == context.SILENCE] += [len(frames), *sums, *squares]
    moments = ranks.all_reduce(torch.from_numpy(moments)).numpy()
    return _single_gaussians(tree, moments, np.arange(tree.pdfs), design, torch.ones(size))


def tied_start(
    speech: TranscribedSpeech,
    projection: Projection,
    transforms: Tensor | None,
    design: HmmDesign,
    width: int,
) -> HMM:
    """Return an HMM whose tree is grown on the current alignments, with a Gaussian per leaf."""
    phones = speech.lang.phones
    features = speech.features
    batches = (batch.projected(projection, transforms) for batch in features.share())
    statistics = trees.ContextStatistics.collect(batches, speech.alignments, width)
    sizes = design.state_counts(len(phones))
    if design.questions is None:
        sets = trees.cluster_questions(statistics, sizes)
    else:
        named = [
            frozenset(index for index, phone in enumerate(phones) if phone in question)
            for question in design.questions
        ]
        sets = [*named, *(frozenset([index]) for index in range(len(phones)))]
    leaves = design.leaves_for(features.seconds * 100)
    tree, moments, clusters = trees.grow_tree(
        statistics, sizes, sets, leaves, design.codebooks or leaves // 3, design.places
    )
    by_tying = {"untied": np.arange(tree.pdfs), "stm": tree.phone_of_pdfs, "sctm": clusters}
    codebooks = by_tying[design.tying]

    counts = moments[:, :1]
    sums, squares = np.split(moments[:, 1:], 2, 1)
    within_variance = (squares - sums**2 / counts.clip(min=1)).sum(0) / counts.sum()
    return _single_gaussians(tree, moments, codebooks, design, torch.from_numpy(within_variance))


def discriminant_projection(
    speech: TranscribedSpeech, tree: ContextTree, design: HmmDesign
) -> Projection:
    """Estimate the LDA or HLDA of spliced frames, with `tree`'s states as the classes."""
    width = speech.features.width
    is_hlda = design.projection == "hlda"
    if width > WIDEST_STATIC:
        splicing = Projection.splicing(width, 0)
    elif design.splice is None:
        splicing = Projection.deltas(width, design.deltas)
    else:
        splicing = Projection.splicing(width, design.splice)
    if is_hlda and width > WIDEST_HLDA:
        log.info("HLDA is left out for frames of %d values; LDA takes its place", width)
        is_hlda = False
    if is_hlda and splicing.dimension > WIDEST_HLDA:
        raise InputError(
            f"HLDA takes up to {WIDEST_HLDA} spliced features, not {splicing.dimension}; use lda"
        )
    moments = discriminants.ClassMoments(
        tree.pdfs, splicing.dimension, is_hlda, torch.device("cpu")
    )
    for batch in speech.features.share():
        rows, labels, weights = speech.aligned(batch, tree, LDA_SILENCE_WEIGHT)
        moments.add(batch.projected(splicing).frames.flatten(0, 1)[rows], labels // 2, weights)
    moments.pool()
    estimate = discriminants.hlda if is_hlda else discriminants.lda
    return splicing.then(estimate(moments, min(design.dimension, splicing.dimension)))


def _single_gaussians(
    tree: ContextTree, moments: np.ndarray, codebooks: np.ndarray, design: HmmDesign, anchor: Tensor
) -> HMM:
    """Return an HMM in which each tied state adds a Gaussian to its codebook, and favours it."""
    constraints = Constraints(design.variance_floor, shrinkage=design.shrinkage)
    gaussians = Gaussians(tree.pdfs, len(anchor), "diag", constraints)
    gaussians.anchor.copy_(anchor.clamp(min=design.variance_floor))
    table = torch.from_numpy(moments)
    sums, squares = table[:, 1:].chunk(2, 1)
    statistics = Statistics(table[:, 0], sums, squares, table.new_zeros(()))
    estimate = updates.maximize(gaussians, statistics)
    gaussians.assign(estimate.means, estimate.covariances)
    mixtures = TiedMixtures(gaussians, np.bincount(codebooks).tolist(), codebooks)
    mixtures.weight_logits.data.copy_(OTHERS_LOGIT * (mixtures.owners != mixtures.members))
    return HMM(tree, mixtures)
