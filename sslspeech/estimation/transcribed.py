"""Speech with transcripts, and its current alignment."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from sslspeech.features.batches import FeatureSet, SpeechBatch
from sslspeech.features.device_batches import filling, within_memory
from sslspeech.features.projection import Projection
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.alignment import Alignment, Alignments
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import NOISE, Lang
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.posterior_sharing import Posteriors
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import send
from sslspeech.runtime.progress import track
from sslspeech.runtime.spilling import SpillingDict
from sslspeech.runtime.threads import map_threads

ALIGNMENT_BEAM = 300.0  # In log-likelihood. An alignment that fails is retried with wider ones.
CACHED_FRAMES = 2_000_000
UNREAD_BATCHES = 64  # Best paths stay on a GPU for so many batches, since reading them is a wait.


class Expectation(NamedTuple):
    """A batch's posteriors, and the log-likelihood of the paths that gave them."""

    posteriors: Posteriors
    log_likelihood: torch.Tensor


class _BestPaths(NamedTuple):
    """The arc at each frame of some utterances [B, T], or -1, in graphs of phones of `states`."""

    names: list[str]
    graphs: list[HmmGraph]
    arcs: torch.Tensor
    states: int


class TranscribedSpeech:
    """Features with the words of each utterance, true or recognized.

    Attributes:
        weights: How much each utterance counts in training, where that is not 1.
    """

    def __init__(
        self, features: FeatureSet, transcripts: Mapping[str, Sequence[str]], lang: Lang
    ) -> None:
        self.features, self.transcripts, self.lang = features, transcripts, lang
        self._alignments = Alignments()
        self.weights: Mapping[str, float] = {}
        self._tree: ContextTree | None = None
        self._graphs = SpillingDict[HmmGraph]()
        self._labels: dict[str, tuple[bytes, ContextTree, np.ndarray]] = {}
        self._unshared: dict[str, bytes | None] = {}
        self._unread: list[_BestPaths] = []
        self._cached_frames = 0

    @property
    def alignments(self) -> Alignments:
        """By utterance id, for those that have been aligned. Any mapping may be assigned."""
        return self._alignments

    @alignments.setter
    def alignments(self, alignments: Mapping[str, Alignment]) -> None:
        self._alignments = Alignments.of(alignments)

    def part(self, weights: Mapping[str, float]) -> "TranscribedSpeech":
        """The utterances with a positive weight, by id, starting from their current alignments."""
        kept = [u for u in self.features.utterances if weights.get(u.id, 0) > 0]
        part = type(self)(self.features.subset(kept), self.transcripts, self.lang)
        own = self.alignments.compressed
        part.alignments = Alignments({u.id: own[u.id] for u in kept if u.id in own})
        part.weights = weights
        return part

    def drop_too_short(self, sizes: np.ndarray) -> None:
        """Skip and list the utterances with fewer frames than their transcript has states."""

        def fewest_states(word: str) -> int:
            entries = self.lang.entries(word) or [NOISE]
            return min(int(sizes[np.array(e.symbols) // context.PLACES].sum()) for e in entries)

        kept, corpus = [], self.features.corpus
        for utterance in self.features.utterances:
            frames = self.features.lengths[utterance.id]
            needed = sum(map(fewest_states, self.transcripts[utterance.id]))
            if frames < max(needed, sizes[context.SILENCE]):
                reason = f"too short for its transcript: {frames} of {needed} frames"
                corpus.skip(utterance.id, reason)
            else:
                kept.append(utterance)
        if not kept:
            raise corpus.nothing_usable("transcribed speech")
        self.features = self.features.subset(kept)

    def graphs(self, batch: SpeechBatch, tree: ContextTree) -> list[HmmGraph]:
        """The graph of each utterance's transcript."""
        if tree is not self._tree:
            self._tree, self._graphs = tree, SpillingDict()
        names = [u.id for u in batch.utterances if u.id not in self._graphs]
        phones = [self.lang.transcript_graph(self.transcripts[name]) for name in names]
        built = map_threads(lambda graph: expand(graph, tree), phones)
        for name, graph in zip(names, built, strict=True):
            self._graphs[name] = graph
        return [self._graphs[u.id] for u in batch.utterances]

    def label_scores(
        self, model: HmmScorer, batch: SpeechBatch, graphs: Sequence[HmmGraph]
    ) -> torch.Tensor:
        """What the paths through a projected batch's graphs are scored by, [B, T, C]."""
        return model.label_scores(batch.frames, batch.lengths, graphs)

    def align(self, model: HmmScorer, batch: SpeechBatch) -> Posteriors:
        """The best paths of a projected batch. They are the alignments once `pool` is called."""
        tree = model.hmm.tree
        graphs = self.graphs(batch, tree)
        scores = self.label_scores(model, batch, graphs)
        fsas, frames = [graph.fsa for graph in graphs], scores.shape[1]
        totals, paths = trellis.viterbi(fsas, scores, batch.lengths, ALIGNMENT_BEAM)
        padding = send(torch.arange(frames) >= batch.lengths[:, None], paths.device)
        paths = paths.masked_fill(padding | (totals == -np.inf)[:, None], -1)
        names = [utterance.id for utterance in batch.utterances]
        self._unread.append(_BestPaths(names, graphs, paths, tree.roots.shape[1]))
        if paths.device.type == "cpu" or len(self._unread) == UNREAD_BATCHES:
            self._read_paths()
        return Posteriors.of_paths(paths, graphs).scaled(self._weights_of(batch), frames)

    def align_all(self, hmm: HMM, projection: Projection, transforms: torch.Tensor | None) -> None:
        """Align every utterance."""
        model = HmmScorer(hmm)

        def align(batch: SpeechBatch) -> None:
            self.align(model, batch.to(hmm.device).projected(projection, transforms))

        for batch in track(filling(self.features, hmm.device), "Aligning"):
            within_memory(align, batch, hmm.device)
        self.pool()

    def pool(self) -> None:
        """Take up the alignments that this rank and the others have made."""
        self._read_paths()
        latest: dict[str, bytes | None] = dict(self.alignments.compressed)
        for own in ranks.all_gather(self._unshared):
            latest |= own
        self._alignments = Alignments({name: x for name in sorted(latest) if (x := latest[name])})
        self._unshared = {}

    def signature(self) -> list[object]:
        """Differs whenever the features, the transcripts or their weights would."""
        names = [utterance.id for utterance in self.features.utterances]
        words = sorted({word for name in names for word in self.transcripts[name]})
        said = [f"{' '.join(self.transcripts[x])} {self.weights.get(x, 1)}" for x in names]
        return [self.features.signature(), said, [self.lang.entries(x) for x in words]]

    def aligned(
        self, batch: SpeechBatch, tree: ContextTree, silence_weight: float = 1.0
    ) -> Posteriors:
        """The current alignments as posteriors over `tree`'s states."""
        labels = np.full(batch.frames.shape[:2], -1, np.int64)
        for row, utterance in zip(labels, batch.utterances, strict=True):
            if utterance.id in self.alignments:
                own = self._labels_of(utterance.id, tree)
                row[: len(own)] = own
        rows = np.flatnonzero(labels >= 0)
        chosen = labels.ravel()[rows]
        weights = np.where(tree.phone_of_pdfs[chosen >> 1] <= context.NOISE, silence_weight, 1.0)
        found = Posteriors(*map(torch.from_numpy, (rows, chosen, weights.astype(np.float32))))
        return found.scaled(self._weights_of(batch), labels.shape[1])

    def expected(self, model: HmmScorer, batch: SpeechBatch) -> Expectation:
        """Posteriors over all paths through the transcripts of a projected batch."""
        graphs = self.graphs(batch, model.hmm.tree)
        scores = self.label_scores(model, batch, graphs)
        fsas = [graph.fsa for graph in graphs]
        totals, occupancy = trellis.forward_backward(fsas, scores, batch.lengths, ALIGNMENT_BEAM)
        weights = send(self._weights_of(batch), totals.device)
        posteriors = Posteriors.of_occupancy(occupancy, graphs).scaled(weights, scores.shape[1])
        return Expectation(posteriors, totals.nan_to_num(neginf=0.0) @ weights.double())

    def _read_paths(self) -> None:
        unread, self._unread, own = self._unread, [], self.alignments.compressed
        if not unread:
            return
        joined = torch.cat([x.arcs.flatten() for x in unread]).cpu().numpy()
        parts = np.split(joined, np.cumsum([x.arcs.numel() for x in unread])[:-1])
        for (names, graphs, _, states), part in zip(unread, parts, strict=True):
            for name, graph, path in zip(names, graphs, part.reshape(len(names), -1), strict=True):
                own.pop(name, None)
                if path[0] >= 0:
                    self.alignments[name] = Alignment.of_path(graph, path[path >= 0], states)
                self._unshared[name] = own.get(name)

    def _labels_of(self, name: str, tree: ContextTree) -> np.ndarray:
        cached, alignment = self._labels.get(name), self.alignments.compressed[name]
        if cached and cached[:2] == (alignment, tree):
            return cached[2]
        labels = self.alignments[name].labels(tree).astype(np.int32)
        if cached or self._cached_frames < CACHED_FRAMES:
            self._labels[name] = alignment, tree, labels
            self._cached_frames += 0 if cached else len(labels)
        return labels

    def _weights_of(self, batch: SpeechBatch) -> torch.Tensor:
        return torch.tensor([self.weights.get(u.id, 1.0) for u in batch.utterances])
