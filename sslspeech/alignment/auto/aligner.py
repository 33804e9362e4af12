"""An aligner that starts from the phone network, and learns a corpus's own sounds by EM.

A state has two scores. One is a mixture of the network's classes, whose weights start from
distinctive features. The other is a Gaussian of cepstra, with a covariance that all states share.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from sslspeech.alignment.auto import symbols
from sslspeech.alignment.auto.network import STATES, PhoneNetwork, phone_network, relative_levels
from sslspeech.alignment.auto.synthesis import FILTERBANK
from sslspeech.alignment.boundaries import REACH, change_of_levels, median_edges
from sslspeech.alignment.forced import TRUSTED, Timing, cut_speech, division_of
from sslspeech.alignment.matching import Matcher
from sslspeech.alignment.transcript import WrittenText, written_texts
from sslspeech.errors import InputError
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.projection import Projection
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.alignment import Alignment
from sslspeech.fsa.graphs.arcs import Fsa, HmmGraph
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import COST, SOURCE, TARGET, Lang, PhoneGraph
from sslspeech.runtime.progress import track

# The weights, in a state's score, of the log of its mixture and of its Gaussian's log-density.
TIMING_WEIGHTS = (0.4, 0.15)
MATCHING_WEIGHTS = (3.2, 2.4)  # The same on the scale that `Matcher` is tuned for.
CHANGE_WEIGHT = 5.0  # How strongly a change in the spectrum draws a boundary.
CHANGE_RANGE = 11.0  # Changes further below the peak than this, 48 dB, draw no boundary.
TIMING_SCALE = 0.7  # Of the scores, when each boundary goes to the median of its posterior.
CONFIDENCE_SCALE = 2.0
CEPSTRA = 20
MIXTURE_PRIOR = 100.0  # Frames that a state's first weights count for.
MEAN_PRIOR = 20.0  # Frames that the mean of the states that are like it counts for.
RIDGE = 0.02  # The share of each feature's total variance that is added to the covariance.
ITERATIONS = 4
MATCHING_ROUNDS = 2  # If there are long recordings, which each round matches and cuts anew.
MOST_SECONDS = 1800.0  # Of the speech that an iteration learns from.
LONGEST_PIECE = 10.0  # Seconds, of the pieces that long recordings are learned from.
BEAM = 200.0
TINY = 1e-8


class Frames(NamedTuple):
    """What is scored: the network's scaled likelihoods [T, classes], and cepstra [T, D]."""

    likelihoods: np.ndarray
    cepstra: np.ndarray


class Piece(NamedTuple):
    """A short utterance with its graph, and the bonus [T + 1] for a boundary before each frame."""

    id: str
    frames: Frames
    graph: HmmGraph
    bonuses: np.ndarray


@dataclass(frozen=True, eq=False)
class AutoAligner:
    """The `Aligner` of `align auto`, for features from `FILTERBANK` that are not normalized.

    Attributes:
        first_weights: [states, classes], each state's mixture of the network's classes by
            distinctive features alone.
        weights: The same, as learned so far.
        discriminants: [D + 1, states], which give the Gaussians' log-densities of cepstra and a
            constant 1, up to a term that is the same for all states.
    """

    network: PhoneNetwork
    tree: ContextTree
    first_weights: np.ndarray
    weights: np.ndarray
    discriminants: np.ndarray

    @classmethod
    def of(cls, features: FeatureSet, lang: Lang) -> "AutoAligner":
        """Return the aligner that is adapted to this transcribed speech.

        Raises:
            InputError: If the network must be trained, and espeak-ng is missing.
        """
        texts = written_texts(features.utterances, lang.lexicon)
        return cls.unadapted(phone_network(), lang).adapted(features, texts, lang)

    @classmethod
    def unadapted(cls, network: PhoneNetwork, lang: Lang) -> "AutoAligner":
        """Return the aligner that knows the phones of `lang` only by their symbols."""
        sounds = [[], *symbols.sounds_of(lang.phones[context.NOISE + 1 :])]  # Noise is any sound.
        same_state = np.eye(STATES)[:, None]
        blocks = [symbols.phone_weights(x, network.phones, STATES)[..., None] for x in sounds]
        speech = np.concatenate([(x * same_state).reshape(STATES, -1) for x in blocks])
        weights = scipy.linalg.block_diag(np.ones((STATES, 1)), speech)
        tree = ContextTree.independent(np.full(len(lang.phones), STATES))
        return cls(network, tree, weights, weights, np.zeros((2 * CEPSTRA + 1, tree.pdfs)))

    def adapted(
        self, features: FeatureSet, texts: Mapping[str, WrittenText], lang: Lang
    ) -> "AutoAligner":
        """Return the aligner that has learned from the parts of `features` that match `texts`."""
        aligner = self
        features = _spread_sample(features)
        longest = max(features.lengths[u.id] for u in features.utterances)
        has_long = longest > TRUSTED * FILTERBANK.frame_rate
        for _ in range(MATCHING_ROUNDS if has_long else 1):
            divisions = {}
            for u in track(features.utterances, "Matching"):
                with suppress(InputError):  # A later round may match it, or the last will say why.
                    text = texts[u.id]
                    divisions[u.id] = division_of(
                        aligner, features, u, text, lang, False, LONGEST_PIECE
                    )
            matched = features.subset([u for u in features.utterances if u.id in divisions])
            speech, _ = cut_speech(matched, divisions, texts, lang)
            speech.features = _spread_sample(speech.features)
            pieces = list(aligner._pieces(speech))
            for _ in track(range(ITERATIONS), "Adapting"):
                aligner = aligner._reestimated(pieces)
        return aligner

    def matcher(self, statics: Tensor, rate: float) -> Matcher:
        levels = relative_levels(statics.numpy())

        def emissions(first: int, last: int) -> np.ndarray:
            lead = min(first, self.network.reach)
            frames = self._frames(levels[first - lead : last + self.network.reach])
            return self._scores(frames, MATCHING_WEIGHTS)[lead : lead + last - first]

        return Matcher(emissions, self.tree, len(levels), rate)

    def align(self, speech: TranscribedSpeech) -> dict[str, Timing]:
        rate = FILTERBANK.frame_rate
        timings = {}
        for piece in track(self._pieces(speech), "Aligning"):
            scores = self._scores(piece.frames)
            totals, paths = trellis.viterbi(*self._trellis(piece, scores), BEAM)
            if totals.isfinite().all():
                alignment = Alignment.of_path(piece.graph, paths[0].numpy(), STATES)
                speech.alignments[piece.id] = alignment
                pdfs = self.tree.lookup(context.windows_of(alignment.symbols, self.tree.width))
                reach = round(REACH * rate)
                softened = TIMING_SCALE * scores
                edges = median_edges(softened, pdfs, piece.bonuses, alignment.edges, reach)
                confidences = _confidences(scores, alignment)
                timings[piece.id] = Timing((edges / rate).round(3), confidences)
        return timings

    def _pieces(self, speech: TranscribedSpeech) -> Iterator[Piece]:
        for utterance in speech.features.utterances:
            levels = relative_levels(speech.features.batch([utterance]).frames[0].numpy())
            audible = np.logaddexp(levels, -CHANGE_RANGE)
            change = change_of_levels(audible, FILTERBANK.frame_rate, len(levels))
            words = speech.transcripts[utterance.id]
            graph = expand(_with_single_pauses(speech.lang.transcript_graph(words)), self.tree)
            yield Piece(utterance.id, self._frames(levels), graph, CHANGE_WEIGHT * change)

    def _frames(self, levels: np.ndarray) -> Frames:
        statics = scipy.fft.dct(levels, norm="ortho")[:, :CEPSTRA]
        lengths = torch.tensor([len(levels)])
        cepstra = Projection.deltas(CEPSTRA, 1)(torch.from_numpy(statics)[None], lengths)[0]
        return Frames(self.network.likelihoods(levels), cepstra.numpy())

    def _scores(self, frames: Frames, factors: tuple[float, float] = TIMING_WEIGHTS) -> np.ndarray:
        """Return each state's log-score at each frame, [T, states]."""
        mixtures = np.log(frames.likelihoods @ self.weights.T + TINY)
        gaussians = frames.cepstra @ self.discriminants[:-1] + self.discriminants[-1]
        return np.asarray(factors[0] * mixtures + factors[1] * gaussians)

    def _trellis(self, piece: Piece, scores: np.ndarray) -> tuple[list[Fsa], Tensor, Tensor]:
        """Return a piece as a batch for `trellis`: its graph, its labels' scores and its length."""
        pdfs = piece.graph.pdfs
        starts_phone = np.isin(pdfs, self.tree.roots[:, 0])
        staying = scores[:, pdfs]
        entering = staying + piece.bonuses[:-1, None] * starts_phone
        by_label = np.stack([staying, entering], 2).reshape(1, len(scores), -1)
        return [piece.graph.fsa], torch.from_numpy(by_label), torch.tensor([len(scores)])

    def _reestimated(self, pieces: Sequence[Piece]) -> "AutoAligner":
        """Return the aligner after one iteration of Baum-Welch."""
        dimension = len(self.discriminants) - 1
        class_counts = np.zeros_like(self.weights)
        occupancy = np.zeros(self.tree.pdfs)
        sums = np.zeros((self.tree.pdfs, dimension))
        squares = np.zeros((dimension, dimension))
        for piece in pieces:
            likelihoods, cepstra = piece.frames
            batch = self._trellis(piece, self._scores(piece.frames))
            totals, by_label = trellis.forward_backward(*batch, BEAM)
            if totals.isfinite().all():
                pdfs = piece.graph.pdfs
                posteriors = by_label[0].unflatten(1, (-1, 2)).sum(2).numpy()
                weights = self.weights[pdfs]
                shares = posteriors / (likelihoods @ weights.T + TINY)
                class_counts[pdfs] += weights * (shares.T @ likelihoods)
                occupancy[pdfs] += posteriors.sum(0)
                sums[pdfs] += posteriors.T @ cepstra
                squares += cepstra.T @ cepstra
        if not occupancy.any():
            return self
        class_counts += MIXTURE_PRIOR * self.first_weights
        weights = class_counts / class_counts.sum(1, keepdims=True)
        discriminants = _discriminants(occupancy, sums, squares, weights)
        return replace(self, weights=weights, discriminants=discriminants)


def _confidences(scores: np.ndarray, alignment: Alignment) -> np.ndarray:
    """Return how near each aligned phone's scores come to the best phone's, from 0 to 1.

    A posterior would be low even for the right phone, since so little speech tells few apart.
    """
    phone_scores = scores.reshape(len(scores), -1, STATES).max(2)
    durations = np.diff(alignment.edges)
    phones = np.repeat(alignment.symbols // context.PLACES, durations)
    shortfalls = phone_scores.max(1) - phone_scores[np.arange(len(phones)), phones]
    means = np.add.reduceat(shortfalls, alignment.edges[:-1]) / durations
    return np.asarray(np.exp(-CONFIDENCE_SCALE * means))


def _with_single_pauses(graph: PhoneGraph) -> PhoneGraph:
    """Return a transcript's graph in which no pause follows another, to win a boundary's bonus.

    Each state gets a copy, for being there after a pause. A pause costs nothing.
    """
    count = len(graph.finals)
    arcs, weights = graph.arcs.copy(), graph.weights.copy()
    is_pause = arcs[:, SOURCE] == arcs[:, TARGET]
    weights[is_pause, COST] = 0.0
    arcs[is_pause, TARGET] += count
    may_follow = ~is_pause & np.isin(arcs[:, SOURCE], arcs[is_pause, SOURCE])
    after_pause = arcs[may_follow]
    after_pause[:, SOURCE] += count
    all_weights = np.vstack([weights, weights[may_follow]])
    return PhoneGraph(np.vstack([arcs, after_pause]), all_weights, np.tile(graph.finals, 2))


def _discriminants(
    occupancy: np.ndarray, sums: np.ndarray, squares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return `AutoAligner.discriminants` from the states' statistics and their mixture `weights`.

    A rare state's mean is drawn toward the means of the states that mix the same classes.
    """
    count = occupancy.sum()
    overall = sums.sum(0) / count
    alike = weights @ (weights.T @ np.column_stack([sums, occupancy]))
    prior_means = (alike[:, :-1] + TINY * overall) / (alike[:, -1:] + TINY)
    means = (sums + MEAN_PRIOR * prior_means) / (occupancy[:, None] + MEAN_PRIOR)
    within = (squares - sums.T @ (sums / (occupancy[:, None] + TINY))) / count
    total_variances = squares.diagonal() / count - overall**2
    slopes = np.linalg.solve(within + np.diag(RIDGE * total_variances + TINY), means.T)
    return np.vstack([slopes, -0.5 * (slopes * means.T).sum(0)])


def _spread_sample(features: FeatureSet) -> FeatureSet:
    """Return utterances from all over the corpus, of up to about `MOST_SECONDS`."""
    ordered = sorted(features.utterances, key=lambda u: u.id)
    return features.subset(ordered[:: 1 + int(features.seconds / MOST_SECONDS)])
