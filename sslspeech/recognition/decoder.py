"""Decoding in passes: recognize, adapt to each speaker, recognize again, rescore.

There are too many quinphones to search with, so they rescore: the word sequences of each lattice
are compiled into a graph of their own, and searched again. To adapt to a speaker, it decodes once,
aligns the result, estimates a transform and decodes again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.estimation import adaptation
from sslspeech.estimation.adaptation import adapt_features
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet, SpeechBatch
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Beams, Engine
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.grammar import Grammar
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.state_lattice import StateLattice
from sslspeech.fsa.lattice.word_lattice import Lattice, score_together
from sslspeech.fsa.lattice_generation import LatticeGenerator
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.scorers import GaussianScorer, SpeechToScore
from sslspeech.runtime.devices import fetch, send
from sslspeech.runtime.overlap import map_overlapped
from sslspeech.runtime.progress import track
from sslspeech.runtime.threads import map_threads

T = TypeVar("T")

ADAPTATIONS = ("auto", "none", "fmllr", "mllr", "both")
FIRST_PASS_BEAM = 0.85  # As a share of the last pass's.
MAX_SCORES = 1 << 25  # Bounds the [B, T, C] scores of a search.
MAX_SCORES_ON_DEVICE = 1 << 27


@dataclass(frozen=True)
class DecodingOptions:
    """How to search.

    Attributes:
        lm_weight: Acoustic log-likelihoods are divided by this.
        word_bonus: Added to the log-probability for each word.
        order: The n-gram order to search with; None chooses by size.
        adaptation: To each speaker; `auto` is fMLLR for a speaker-adapted model, and else none.
    """

    lm_weight: float = 14.0
    word_bonus: float = 0.0
    beams: Beams = field(default_factory=Beams)
    order: int | None = None
    adaptation: str = "auto"

    def __post_init__(self) -> None:
        if self.adaptation not in ADAPTATIONS:
            raise InputError(f"decoding.adaptation must be one of {', '.join(ADAPTATIONS)}")
        if min(self.lm_weight, self.beams.search, self.beams.lattice) <= 0:
            raise InputError("the LM weight and the beams must be positive")


@dataclass(frozen=True)
class Decoder:
    """Turns features into lattices."""

    model: AcousticModel
    grammar: Grammar
    lang: Lang
    options: DecodingOptions
    engine: Engine

    def __call__(self, features: FeatureSet) -> Iterator[tuple[Utterance, Lattice]]:
        """A lattice per utterance, in order of batches, with times from its own start."""
        model, method = self.model, self.options.adaptation
        if method == "auto":
            method = "fmllr" if model.unadapted else "none"
        if method == "none":
            rescorer = None if model.unadapted else model.rescorer
            yield from self._pass(model.unadapted or model.hmm, rescorer, features, None)
            return

        beams = self.options.beams
        narrow = replace(beams, search=FIRST_PASS_BEAM * beams.search, lattice=0.1)
        first = replace(self, options=replace(self.options, beams=narrow))
        found = first._pass(model.unadapted or model.hmm, None, features, None)
        words = {u.id: self.grammar.transcript(lattice.words()) for u, lattice in found}
        speech = TranscribedSpeech(features, words, self.lang)
        # A speaker-adapted model needs its features transformed, whatever else is done.
        transforms = adapt_features(model, speech) if method != "mllr" or model.unadapted else None
        if method == "fmllr":
            yield from self.adapted(features, transforms)
            return
        speech.align_all(model.hmm, model.projection, transforms)
        for speaker in features.by_speakers(1):
            hmm, rescorer = (
                hmm and adaptation.adapt_means(hmm, speech, speaker, model.projection, transforms)
                for hmm in (model.hmm, model.rescorer)
            )
            yield from self._pass(hmm or model.hmm, rescorer, speaker, transforms)

    def adapted(
        self, features: FeatureSet, transforms: Tensor | None
    ) -> Iterator[tuple[Utterance, Lattice]]:
        """One pass, for speakers whose transforms are already known."""
        return self._pass(self.model.hmm, self.model.rescorer, features, transforms)

    def state_lattices(
        self, features: FeatureSet, transforms: Tensor | None
    ) -> Iterator[tuple[Utterance, StateLattice]]:
        """From one search with the model's main HMM, and no rescoring."""
        return self._decode_batches(
            self.model.hmm,
            features,
            transforms,
            lambda search, batch, scores: search.state_lattices(scores, batch.lengths),
        )

    def _decode_batches(
        self,
        hmm: HMM,
        features: FeatureSet,
        transforms: Tensor | None,
        find: Callable[[LatticeGenerator, SpeechBatch, Tensor], Iterable[T]],
    ) -> Iterator[tuple[Utterance, T]]:
        """Yield what `find` makes of each utterance's scores. The ranks take batches in turn.

        Without k2, the CPU searches one batch while a GPU scores the next.
        """
        gaussians, search = HmmScorer(hmm), self._generator(self.grammar.graph(hmm.tree))
        # The model of a first pass has other tied states than those that the scorer knows.
        scorer = self.model.scorer if hmm.tree is self.model.hmm.tree else GaussianScorer()
        labels = 2 * len(search.graph.pdfs)

        on_host = hmm.device.type == "cpu" or self.engine.name == BuiltinEngine.name
        most_scores = MAX_SCORES if on_host else MAX_SCORES_ON_DEVICE
        most_frames = most_scores // labels
        parts = [part for group in features.groups for part in _parts(group, features, most_frames)]

        def start(part: Sequence[Utterance]) -> Callable[[], Iterable[T]]:
            static = features.batch(part).to(hmm.device)
            batch = static.projected(self.model.projection, transforms)
            scores = scorer.label_scores(SpeechToScore(static, batch, gaussians), search.graph)
            arrived = fetch(scores) if on_host else lambda: scores
            return lambda: list(find(search, batch, arrived()))

        results = map_overlapped(start, parts, hmm.device)
        for group, found in zip(track(parts, "Decoding"), results, strict=True):
            yield from zip(group, found, strict=True)

    def _pass(
        self, hmm: HMM, rescorer: HMM | None, features: FeatureSet, transforms: Tensor | None
    ) -> Iterator[tuple[Utterance, Lattice]]:
        second, rate = rescorer and HmmScorer(rescorer), features.front_end.frame_rate

        def find(search: LatticeGenerator, batch: SpeechBatch, scores: Tensor) -> list[Lattice]:
            lattices = search(scores, batch.lengths, rate)
            if self.grammar.order < self.grammar.lm.order:
                lattices = [x.rescored(self.grammar.lm) for x in lattices]
                score_together(lattices, False, scores.device)
                lattices = [x.pruned(self.options.beams.lattice) for x in lattices]
            if second:
                lattices = self._rescored(second, batch, lattices, rate)
            bonus, beam = self.options.word_bonus, self.options.beams.lattice
            return map_threads(lambda x: self.grammar.word_lattice(x, bonus, beam), lattices)

        return self._decode_batches(hmm, features, transforms, find)

    def _rescored(
        self, model: HmmScorer, batch: SpeechBatch, lattices: list[Lattice], rate: float
    ) -> list[Lattice]:
        """Each whole lattice searched again as a graph. Those are small, so the CPU does that."""
        whole, better = [b for b, x in enumerate(lattices) if not x.partial], list(lattices)
        size = max(1, MAX_SCORES // (2 * model.hmm.tree.pdfs * batch.frames.shape[1]))
        for part in (whole[i : i + size] for i in range(0, len(whole), size)):
            graphs = [self.grammar.graph_of_lattice(lattices[b], model.hmm.tree) for b in part]
            frames = batch.frames[send(np.array(part), batch.frames.device)]
            scores = model.label_scores(frames, batch.lengths[part], graphs).cpu()
            for b, graph, own in zip(part, graphs, scores, strict=True):
                (found,) = self._generator(graph)(own[None], batch.lengths[b, None], rate)
                better[b] = lattices[b] if found.partial else found
        return better

    def _generator(self, graph: HmmGraph) -> LatticeGenerator:
        grammar, options = self.grammar, self.options
        bonus, beams = grammar.search_settings(options.word_bonus, options.beams)
        return LatticeGenerator(
            graph, grammar.symbols, options.lm_weight, bonus, beams, self.engine
        )


def _parts(
    group: Sequence[Utterance], features: FeatureSet, most_frames: int
) -> list[Sequence[Utterance]]:
    """Divide a batch's utterances, whose last is the longest, into parts of bounded size."""
    size = max(1, most_frames // features.lengths[group[-1].id])
    return [group[first : first + size] for first in range(0, len(group), size)]
