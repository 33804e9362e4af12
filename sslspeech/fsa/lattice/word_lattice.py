"""Time-marked lattices of words or phones, and what can be computed on them.

A lattice uses the word-pair approximation, in which the start of a word depends only on the word
before it.
"""

import heapq
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from sslspeech.data.tokenizer import SILENCE
from sslspeech.errors import InputError
from sslspeech.fsa import k2_conversion
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Engine, StateScores
from sslspeech.fsa.graphs.arcs import FINAL, SILENCE_WORD, Fsa
from sslspeech.fsa.graphs.expansion import GraphTooLarge
from sslspeech.fsa.lattice import factors, histories, kernels
from sslspeech.fsa.lm import ngram
from sslspeech.fsa.lm.trie import MASK
from sslspeech.runtime.devices import CPU
from sslspeech.runtime.packing import record

log = logging.getLogger(__name__)

MIN_COUNT = 1e-9
ROUNDING = 1e-3  # k2 keeps arc scores in float32.


@record("Word")
class Word(NamedTuple):
    """A word (or phone) with its times in seconds, and the probability that it is right."""

    text: str
    start: float
    end: float
    confidence: float

    def shifted(self, seconds: float) -> "Word":
        """Return a copy of this word that starts and ends `seconds` later."""
        return self._replace(start=self.start + seconds, end=self.end + seconds)


@dataclass(frozen=True, eq=False)
class Lattice:
    """An acyclic graph of hypotheses. States are in time order, and arcs sorted by source.

    A path's log-probability, up to a constant, is the sum over its arcs of
    `acoustic / lm_weight + lm`, plus `word_bonus` for each word.

    Attributes:
        symbols: The word of each label. The first two stand for no word and for a pause.
        sources: [A] int32, the state that each arc leaves. State 0 is the start.
        targets: [A] int32, the state that each arc enters. The last state is final.
        labels: [A] indices into `symbols`: 1 is a pause, and -1 leads to the final state.
        acoustic: [A] log-likelihoods.
        lm: [A] language model log-probabilities.
        times: [states] in seconds.
        partial: The search reached no final state, so the paths stop short of a sentence end.
        own_symbols: `symbols` lists only this lattice's words, as an open vocabulary's does.
            Otherwise all lattices of one recognizer share their labels.

    Examples:
        `Recognizer.lattices` gives real lattices. This one holds "yes" or "no":

        >>> import numpy as np
        >>> lattice = sslspeech.Lattice(
        ...     symbols=["<eps>", "<sil>", "yes", "no"],
        ...     sources=np.array([0, 0, 1], np.int32),
        ...     targets=np.array([1, 1, 2], np.int32),
        ...     labels=np.array([2, 3, -1], np.int32),
        ...     acoustic=np.log([0.75, 0.25, 1.0]),
        ...     lm=np.zeros(3),
        ...     times=np.array([0.0, 0.4, 0.4]),
        ... )
        >>> lattice.words()
        ['yes']
        >>> lattice.posteriors().round(2).tolist()
        [0.75, 0.25, 1.0]
    """

    symbols: Sequence[str]
    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    acoustic: np.ndarray
    lm: np.ndarray
    times: np.ndarray
    lm_weight: float = 1.0
    word_bonus: float = 0.0
    partial: bool = False
    engine: Engine = field(default_factory=BuiltinEngine)
    own_symbols: bool = False

    @cached_property
    def _fsa(self) -> Fsa:
        scores = self.acoustic / self.lm_weight + self.lm
        scores = scores + self.word_bonus * (self.labels > SILENCE_WORD)
        return Fsa(len(self.times), self.sources, self.targets, self.labels, scores)

    def weighted(self, lm_weight: float, word_bonus: float = 0.0) -> "Lattice":
        """Return the same lattice under other weights.

        Args:
            lm_weight: Divides the acoustic scores.
            word_bonus: Is added to a path's score for each of its words.

        Returns:
            A lattice that shares this one's arcs.
        """
        return replace(self, lm_weight=lm_weight, word_bonus=word_bonus)

    def total(self) -> float:
        """Return the log of the sum of the exponentiated scores of all paths."""
        return float(self._state_scores(log_semiring=True).forward[-1])

    def posteriors(self) -> np.ndarray:
        """Return the probability that the path takes each arc, [A]."""
        return np.exp(self._relative_scores(log_semiring=True))

    def entropy(self) -> float:
        """Return the entropy of the distribution over paths, in nats."""
        return max(0.0, kernels.entropy(*self._arcs, self._fsa.scores))

    def log_paths(self) -> float:
        """Return the log of the number of paths, which no weights can make the entropy exceed."""
        return float(kernels.entropy(*self._arcs, np.zeros(len(self.labels))))

    @property
    def _arcs(self) -> tuple[int, np.ndarray, np.ndarray]:
        return len(self.times), self.sources, self.targets

    def words(self) -> list[str]:
        """Return the words of the best path, without pauses."""
        return [self.symbols[label] for label in self.labels[self.best_arcs].tolist()]

    def words_under(self, lm_weights: np.ndarray, bonuses: np.ndarray) -> list[tuple[str, ...]]:
        """Return the best path's words under each pair of an LM weight and a word bonus."""
        scores = self.acoustic / lm_weights[:, None] + self.lm
        scores += bonuses[:, None] * (self.labels > SILENCE_WORD)
        best_labels = kernels.best_labels(*self._arcs, self.labels, scores)
        distinct = {row.tobytes(): row for row in best_labels}
        spelled = {
            key: tuple(self.symbols[label] for label in row[row > 0].tolist())
            for key, row in distinct.items()
        }
        return [spelled[row.tobytes()] for row in best_labels]

    def best_path(self, pauses: bool = False) -> list[Word]:
        """Return the best path's words with their times and confidences.

        A confidence is the largest posterior, at any moment of the word, of all arcs with its
        label (Wessel and others, 2001).

        Args:
            pauses: Include the gaps before, between and after the words, as `<sil>`.

        Returns:
            The words in order, each with its `text`, `start` and `end` in seconds and `confidence`.
        """
        arcs = self.best_arcs
        starts, ends = self.times[self.sources], self.times[self.targets]
        confidences = kernels.confidences(arcs, self.labels, starts, ends, self.posteriors())
        columns = (x.tolist() for x in (starts[arcs], ends[arcs], confidences))
        path = list(map(Word, self.words(), *columns))
        if not pauses:
            return path
        word_edges = (time for word in path for time in (word.start, word.end))
        edges = [0.0, *word_edges, float(self.times[-1])]
        between = zip(edges[::2], edges[1::2], strict=True)
        gaps = [Word(SILENCE, start, end, 1.0) for start, end in between if start < end]
        return sorted(path + gaps, key=lambda word: word.start)

    def sentence_posterior(self) -> float:
        """Return the probability of all the paths that have the best path's words."""
        words = self.labels[self.best_arcs]
        total = kernels.sentence_total(*self._arcs, self.labels, self._fsa.scores, words)
        return min(1.0, float(np.exp(total - self.total())))

    def nbest(self, count: int) -> list[tuple[list[str], float]]:
        """Return the best distinct word sequences.

        Args:
            count: The most to return.

        Returns:
            Pairs of a sequence's words and the log posterior of its best path, best first.
        """
        fsa = self._fsa
        total = self.total()
        backward = self._state_scores(log_semiring=False).backward.tolist()
        offsets, targets, labels, scores = (array.tolist() for array in fsa.arrays)
        # A*, with exact estimates. Pauses and times do not make a sequence distinct.
        heap: list[tuple[float, int, tuple[int, ...], float]] = [(-backward[0], 0, (), 0.0)]
        done = set()
        sequences: list[tuple[list[str], float]] = []
        while heap and len(sequences) < count:
            _, state, words, score = heapq.heappop(heap)
            if (state, words) in done:
                continue
            done.add((state, words))
            if state == fsa.states - 1:
                sequences.append(([self.symbols[word] for word in words], score - total))
            for arc in range(offsets[state], offsets[state + 1]):
                longer = (*words, labels[arc]) if labels[arc] > SILENCE_WORD else words
                reached = score + scores[arc]
                heapq.heappush(
                    heap, (-reached - backward[targets[arc]], targets[arc], longer, reached)
                )
        return sequences

    def arcs_within(self, beam: float) -> np.ndarray:
        """Return the indices of the arcs that lie on a path within `beam` of the best."""
        return np.flatnonzero(self._relative_scores(log_semiring=False) >= -beam - ROUNDING)

    def pruned(self, beam: float) -> "Lattice":
        """Return the lattice without its unlikely arcs.

        Args:
            beam: An arc is kept if a path through it scores within this of the best, in nats.

        Returns:
            A lattice of the kept arcs, with its states numbered anew.
        """
        kept = self.arcs_within(beam)
        states, ends = np.unique([self.sources[kept], self.targets[kept]], return_inverse=True)
        sources, targets = ends.reshape(2, -1)
        return self._rebuilt(kept, sources, targets, states)

    def expected_counts(self, order: int) -> dict[tuple[str, ...], float]:
        """Return the expected number of times that each n-gram occurs on a path.

        Args:
            order: The most words in an n-gram. An n-gram may span pauses.

        Returns:
            The counts above 1e-9, by the n-grams' words.

        Raises:
            InputError: If `order` is below 1, or too high for this lattice's number of words.
        """
        used, labels = np.unique([0, SILENCE_WORD, *self.labels.clip(min=0)], return_inverse=True)
        bits = len(used).bit_length()
        if not 1 <= order <= 63 // bits:
            raise InputError(f"the n-gram order must be from 1 to {63 // bits} here, not {order}")
        pushed = self.pushed()._replace(labels=labels[2:].astype(np.int32))
        keys, counts = factors.expected_counts(pushed, order, bits, MIN_COUNT)
        spelled = (
            tuple(self.symbols[used[index]] for index in factors.unpacked(key, bits))
            for key in keys.tolist()
        )
        return dict(zip(spelled, counts.tolist(), strict=True))

    def pushed(self) -> factors.PushedLattice:
        """Return the lattice with its weights pushed to the start, so they are probabilities."""
        fsa = self._fsa
        forward, backward = self._state_scores(log_semiring=True)
        with np.errstate(invalid="ignore"):  # A dead end has no probabilities.
            choices = np.exp(fsa.scores + backward[fsa.targets] - backward[fsa.sources])
        choices = np.nan_to_num(choices)
        masses = np.exp(forward + backward - backward[0])
        return factors.PushedLattice(fsa.offsets, fsa.targets, fsa.labels, choices, masses)

    def rescored(self, model: ngram.NgramLM) -> "Lattice":
        """Return the lattice with another language model's scores in place of `lm`.

        States are split until each has one history. A lattice too wide for that is pruned first.

        Args:
            model: A model from `read_arpa`. A word that it lacks counts as its `<unk>`.

        Returns:
            A new lattice, with the same acoustic scores and weights.

        Raises:
            InputError: If the lattice is too wide however far it is pruned.
        """
        used, labels = np.unique(self.labels, return_inverse=True)
        unknown = model.ids.get("<unk>", model.ids.get("<UNK>", MASK))
        special = {FINAL: ngram.END_ID, SILENCE_WORD: 0}
        ids = [special.get(x, model.ids.get(self.symbols[x], unknown)) for x in used.tolist()]
        words = np.array(ids)[labels]
        kept = np.arange(len(labels))
        lattice = self
        beam = 16.0
        while True:
            try:
                *parts, lm = histories.split_states(lattice._fsa, words[kept], model.trie)
                return replace(lattice._rebuilt(*parts), lm=lm)
            except GraphTooLarge:
                beam /= 2
                if beam < ROUNDING:
                    raise
                log.warning(
                    "a lattice is too wide for %d-grams; pruning it to beam %g", model.order, beam
                )
                kept = self.arcs_within(beam)
                lattice = self.pruned(beam)

    def to_openfst(self, separate_scores: bool = False) -> str:
        """Return the lattice as text for `fstcompile --acceptor`.

        Args:
            separate_scores: Write each cost as `lm,acoustic`, as in Kaldi's lattices.

        Returns:
            A line for each arc, with its symbol as the label and its negated score as the cost,
            and then a line with the final state.
        """
        lines = []
        for arc, label in enumerate(self.labels.tolist()):
            cost = f"{-self._fsa.scores[arc]:.6f}"
            if separate_scores:
                cost = f"{-self.lm[arc]:.6f},{-self.acoustic[arc]:.6f}"
            symbol = self.symbols[max(label, 0)]
            lines.append(f"{self.sources[arc]}\t{self.targets[arc]}\t{symbol}\t{cost}\n")
        return "".join(lines) + f"{len(self.times) - 1}\n"

    def to_k2(self) -> Any:
        """Return the lattice as a `k2.Fsa` on the CPU, whose scores are the weighted ones.

        Returns:
            An acceptor whose labels are indices into `symbols`. Its arcs also have the attributes
            `am_scores`, `lm_scores`, `start_times` and `end_times`, which k2's operations keep.

        Raises:
            InputError: If k2 is not installed.
        """
        fsa = k2_conversion.to_k2(self.sources, self.targets, self.labels, self._fsa.scores)
        fsa.am_scores = torch.tensor(self.acoustic, dtype=torch.float32)
        fsa.lm_scores = torch.tensor(self.lm, dtype=torch.float32)
        fsa.start_times = torch.tensor(self.times[self.sources], dtype=torch.float32)
        fsa.end_times = torch.tensor(self.times[self.targets], dtype=torch.float32)
        return fsa

    @classmethod
    def from_k2(cls, fsa: Any, symbols: Sequence[str]) -> "Lattice":
        """Return the lattice of a `k2.Fsa` that is connected and topologically sorted.

        Its paths keep their scores. `lm_scores` become `lm`, and the rest of each score becomes
        `acoustic`, under an LM weight of 1. Without `end_times`, every time is zero.

        Args:
            fsa: A single acceptor, on any device.
            symbols: The word of each label. The label 0 is none, and `<sil>` is a pause.

        Returns:
            A lattice with its own table of `symbols`, so its labels may differ from the FSA's.

        Raises:
            InputError: If it is not such an FSA, or has a label that `symbols` lacks.
        """
        sources, targets, labels, scores = k2_conversion.fsa_of(fsa)
        if (targets <= sources).any() or labels.max() >= len(symbols):
            raise InputError(
                "a lattice must have no cycle, be sorted by k2.top_sort, and have a symbol for "
                "each label"
            )
        words = [symbols[0], SILENCE, *(word for word in symbols[1:] if word != SILENCE)]
        numbers = {word: number for number, word in enumerate(words)}
        table = np.array([SILENCE_WORD, *(numbers[word] for word in symbols[1:]), FINAL], np.int32)
        lm = np.zeros(len(scores))
        times = np.zeros(targets.max() + 1)
        if hasattr(fsa, "lm_scores"):
            lm[:] = fsa.lm_scores.detach().cpu().numpy()
        if hasattr(fsa, "end_times"):
            np.maximum.at(times, targets, fsa.end_times.detach().cpu().numpy())
        return cls(words, sources, targets, table[labels], scores - lm, lm, times, own_symbols=True)

    @cached_property
    def best_arcs(self) -> np.ndarray:
        """The arcs of the best path's words."""
        onward = self._fsa.scores + self._state_scores(log_semiring=False).backward[self.targets]
        path = kernels.follow_best(self._fsa.offsets, self.targets, onward)
        return path[self.labels[path] > SILENCE_WORD]

    @cached_property
    def _scored(self) -> dict[bool, StateScores]:
        """The state scores computed so far, by whether they are in the log semiring."""
        return {}

    def _state_scores(self, log_semiring: bool) -> StateScores:
        if log_semiring not in self._scored:
            score_together([self], log_semiring, CPU)
        return self._scored[log_semiring]

    def _relative_scores(self, log_semiring: bool) -> np.ndarray:
        """Return the score of the paths through each arc less that of all paths, [A]."""
        forward, backward = self._state_scores(log_semiring)
        return forward[self.sources] + self._fsa.scores + backward[self.targets] - forward[-1]

    def _rebuilt(
        self, arcs: np.ndarray, sources: np.ndarray, targets: np.ndarray, states: np.ndarray
    ) -> "Lattice":
        """Return a lattice of copies of these arcs and states."""
        return replace(
            self,
            sources=sources.astype(np.int32),
            targets=targets.astype(np.int32),
            labels=self.labels[arcs],
            acoustic=self.acoustic[arcs],
            lm=self.lm[arcs],
            times=self.times[states],
        )


def score_together(lattices: Sequence[Lattice], log_semiring: bool, device: torch.device) -> None:
    """Compute the state scores of many lattices in one batch, for their methods to use."""
    state_scores = lattices[0].engine.state_scores([x._fsa for x in lattices], log_semiring, device)
    for lattice, scores in zip(lattices, state_scores, strict=True):
        lattice._scored[log_semiring] = scores


def concatenate(parts: Sequence[Lattice]) -> Lattice:
    """Join the lattices that one recognizer made of consecutive stretches of audio."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].own_symbols:
        parts = _over_joint_symbols(parts)
    firsts = np.cumsum([0, *(len(part.times) - 1 for part in parts)], dtype=np.int32)
    starts = np.cumsum([0, *(part.times[-1] for part in parts)])
    sources = np.concatenate([part.sources + firsts[i] for i, part in enumerate(parts)])
    targets = np.concatenate([part.targets + firsts[i] for i, part in enumerate(parts)])
    labels = np.concatenate([part.labels for part in parts])
    acoustic = np.concatenate([part.acoustic for part in parts])
    lm = np.concatenate([part.lm for part in parts])
    labels[(labels == FINAL) & (targets < firsts[-1])] = SILENCE_WORD
    times = np.concatenate([*(p.times[:-1] + starts[i] for i, p in enumerate(parts)), starts[-1:]])
    return replace(
        parts[0],
        sources=sources,
        targets=targets,
        labels=labels,
        acoustic=acoustic,
        lm=lm,
        times=times,
        partial=any(part.partial for part in parts),
    )


def _over_joint_symbols(lattices: Sequence[Lattice]) -> list[Lattice]:
    """Relabel lattices that each have their own symbols, so that they share one table."""
    symbols = list(dict.fromkeys(symbol for lattice in lattices for symbol in lattice.symbols))
    joint_labels = {symbol: label for label, symbol in enumerate(symbols)}
    relabeled = []
    for lattice in lattices:
        table = np.array([joint_labels[symbol] for symbol in lattice.symbols], np.int32)
        labels = np.where(lattice.labels == FINAL, lattice.labels, table[lattice.labels])
        relabeled.append(replace(lattice, symbols=symbols, labels=labels))
    return relabeled
