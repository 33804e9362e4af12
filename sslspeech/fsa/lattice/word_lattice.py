"""Time-marked lattices of words or phones, and what can be computed on them."""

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
        labels: [A] indices into `symbols`: 1 is a pause, and -1 leads to the final state.
        acoustic: [A] log-likelihoods.
        lm: [A] language model log-probabilities.
        times: [states] in seconds.
        partial: The search reached no final state, so the paths stop short of a sentence end.
        own_symbols: `symbols` lists only this lattice's words, as an open vocabulary's does.
            Otherwise all lattices of one recognizer share their labels.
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
        """The same lattice under other weights."""
        return replace(self, lm_weight=lm_weight, word_bonus=word_bonus)

    def total(self) -> float:
        """The log of the sum over all paths."""
        return float(self._state_scores(True).forward[-1])

    def posteriors(self) -> np.ndarray:
        """[A]: the probability that the path takes each arc."""
        return np.exp(self._relative_scores(log_semiring=True))

    def entropy(self) -> float:
        """Of the distribution over paths, in nats."""
        return max(0.0, kernels.entropy(*self._arcs, self._fsa.scores))

    def log_paths(self) -> float:
        """The log of the number of paths, which no weights can make the entropy exceed."""
        return float(kernels.entropy(*self._arcs, np.zeros(len(self.labels))))

    @property
    def _arcs(self) -> tuple[int, np.ndarray, np.ndarray]:
        return len(self.times), self.sources, self.targets

    def words(self) -> list[str]:
        """The words of the best path."""
        return [self.symbols[label] for label in self.labels[self.best_arcs].tolist()]

    def words_under(self, lm_weights: np.ndarray, bonuses: np.ndarray) -> list[tuple[str, ...]]:
        """The best path's words under each of many pairs of weights."""
        scores = self.acoustic / lm_weights[:, None] + self.lm
        scores += bonuses[:, None] * (self.labels > SILENCE_WORD)
        found = kernels.best_labels(*self._arcs, self.labels, scores)
        distinct = {row.tobytes(): row for row in found}
        spelled = {
            key: tuple(self.symbols[x] for x in row[row > 0].tolist())
            for key, row in distinct.items()
        }
        return [spelled[row.tobytes()] for row in found]

    def best_path(self, pauses: bool = False) -> list[Word]:
        """The best path's words with their times and confidences; if asked, its pauses too.

        A confidence is the largest posterior, at any moment of the word, of all arcs with its
        label (Wessel and others, 2001).
        """
        arcs, starts, ends = self.best_arcs, self.times[self.sources], self.times[self.targets]
        sure = kernels.confidences(arcs, self.labels, starts, ends, self.posteriors())
        columns = (x.tolist() for x in (starts[arcs], ends[arcs], sure))
        path = list(map(Word, self.words(), *columns))
        if not pauses:
            return path
        edges = [0.0, *(t for word in path for t in word[1:3]), float(self.times[-1])]
        between = zip(edges[::2], edges[1::2], strict=True)
        gaps = [Word(SILENCE, start, end, 1.0) for start, end in between if start < end]
        return sorted(path + gaps, key=lambda word: word.start)

    def sentence_posterior(self) -> float:
        """The probability of all the paths that have the best path's words."""
        words = self.labels[self.best_arcs]
        total = kernels.sentence_total(*self._arcs, self.labels, self._fsa.scores, words)
        return min(1.0, float(np.exp(total - self.total())))

    def nbest(self, count: int) -> list[tuple[list[str], float]]:
        """The best distinct word sequences, each with the log posterior of its best path."""
        fsa, total = self._fsa, self.total()
        backward = self._state_scores(False).backward.tolist()
        offsets, targets, labels, scores = (array.tolist() for array in fsa.arrays)
        # A*, with exact estimates. Pauses and times do not make a sequence distinct.
        heap: list[tuple[float, int, tuple[int, ...], float]] = [(-backward[0], 0, (), 0.0)]
        done, found = set(), list[tuple[list[str], float]]()
        while heap and len(found) < count:
            _, state, words, score = heapq.heappop(heap)
            if (state, words) in done:
                continue
            done.add((state, words))
            if state == fsa.states - 1:
                found.append(([self.symbols[word] for word in words], score - total))
            for a in range(offsets[state], offsets[state + 1]):
                longer = (*words, labels[a]) if labels[a] > SILENCE_WORD else words
                reached = score + scores[a]
                heapq.heappush(heap, (-reached - backward[targets[a]], targets[a], longer, reached))
        return found

    def arcs_within(self, beam: float) -> np.ndarray:
        """The arcs that `pruned` keeps."""
        return np.flatnonzero(self._relative_scores(log_semiring=False) >= -beam - ROUNDING)

    def pruned(self, beam: float) -> "Lattice":
        """Only the arcs on a path within `beam` of the best."""
        kept = self.arcs_within(beam)
        states, ends = np.unique([self.sources[kept], self.targets[kept]], return_inverse=True)
        sources, targets = ends.reshape(2, -1)
        return self._rebuilt(kept, sources, targets, states)

    def expected_counts(self, order: int) -> dict[tuple[str, ...], float]:
        """The expected number of times that each n-gram of up to `order` words occurs."""
        used, labels = np.unique([0, SILENCE_WORD, *self.labels.clip(min=0)], return_inverse=True)
        bits = len(used).bit_length()
        if not 1 <= order <= 63 // bits:
            raise InputError(f"the n-gram order must be from 1 to {63 // bits} here, not {order}")
        pushed = self.pushed()._replace(labels=labels[2:].astype(np.int32))
        keys, counts = factors.expected_counts(pushed, order, bits, MIN_COUNT)
        spelled = (
            tuple(self.symbols[used[x]] for x in factors.unpacked(k, bits)) for k in keys.tolist()
        )
        return dict(zip(spelled, counts.tolist(), strict=True))

    def pushed(self) -> factors.PushedLattice:
        """Its weights as probabilities: pushed toward the start, in the log semiring."""
        fsa, (forward, backward) = self._fsa, self._state_scores(True)
        with np.errstate(invalid="ignore"):  # A dead end has no probabilities.
            choices = np.exp(fsa.scores + backward[fsa.targets] - backward[fsa.sources])
        choices, masses = np.nan_to_num(choices), np.exp(forward + backward - backward[0])
        return factors.PushedLattice(fsa.offsets, fsa.targets, fsa.labels, choices, masses)

    def rescored(self, model: ngram.NgramLM) -> "Lattice":
        """With `model`'s scores in place of `lm`. A word that it lacks counts as its `<unk>`.

        States are split until each has one history. A lattice too wide for that is pruned first.
        """
        used, labels = np.unique(self.labels, return_inverse=True)
        unknown = model.ids.get("<unk>", model.ids.get("<UNK>", MASK))
        special = {FINAL: ngram.END_ID, SILENCE_WORD: 0}
        ids = [special.get(x, model.ids.get(self.symbols[x], unknown)) for x in used.tolist()]
        words, kept, lattice, beam = np.array(ids)[labels], np.arange(len(labels)), self, 16.0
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
                kept, lattice = self.arcs_within(beam), self.pruned(beam)

    def to_openfst(self, separate_scores: bool = False) -> str:
        """Text for `fstcompile --acceptor`, with symbols as labels and negated scores as costs.

        With `separate_scores`, a cost is `lm,acoustic`, as in Kaldi's lattices.
        """
        lines = []
        for a, label in enumerate(self.labels.tolist()):
            cost = f"{-self._fsa.scores[a]:.6f}"
            if separate_scores:
                cost = f"{-self.lm[a]:.6f},{-self.acoustic[a]:.6f}"
            symbol = self.symbols[max(label, 0)]
            lines.append(f"{self.sources[a]}\t{self.targets[a]}\t{symbol}\t{cost}\n")
        return "".join(lines) + f"{len(self.times) - 1}\n"

    def to_k2(self) -> Any:
        """Return it as a `k2.Fsa` on the CPU, whose scores are the weighted ones.

        A label is an index into `symbols`. Each arc also has the attributes `am_scores`,
        `lm_scores`, `start_times` and `end_times`, which k2's operations carry along.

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
            symbols: The word of each label. The label 0 is none, and `<sil>` is a pause.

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
        lm, times = np.zeros(len(scores)), np.zeros(targets.max() + 1)
        if hasattr(fsa, "lm_scores"):
            lm[:] = fsa.lm_scores.detach().cpu().numpy()
        if hasattr(fsa, "end_times"):
            np.maximum.at(times, targets, fsa.end_times.detach().cpu().numpy())
        return cls(words, sources, targets, table[labels], scores - lm, lm, times, own_symbols=True)

    @cached_property
    def best_arcs(self) -> np.ndarray:
        """The arcs of the best path's words."""
        onward = self._fsa.scores + self._state_scores(False).backward[self.targets]
        path = kernels.follow_best(self._fsa.offsets, self.targets, onward)
        return path[self.labels[path] > SILENCE_WORD]

    @cached_property
    def _scored(self) -> dict[bool, StateScores]:
        """By whether they are in the log semiring."""
        return {}

    def _state_scores(self, log_semiring: bool) -> StateScores:
        if log_semiring not in self._scored:
            score_together([self], log_semiring, CPU)
        return self._scored[log_semiring]

    def _relative_scores(self, log_semiring: bool) -> np.ndarray:
        """[A]: the score of the paths through each arc, less that of all paths."""
        forward, backward = self._state_scores(log_semiring)
        return forward[self.sources] + self._fsa.scores + backward[self.targets] - forward[-1]

    def _rebuilt(
        self, arcs: np.ndarray, sources: np.ndarray, targets: np.ndarray, states: np.ndarray
    ) -> "Lattice":
        """A lattice of copies of these arcs and states."""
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
    """Have their engine find the state scores of all in one batch, which their methods then use."""
    found = lattices[0].engine.state_scores([x._fsa for x in lattices], log_semiring, device)
    for lattice, scores in zip(lattices, found, strict=True):
        lattice._scored[log_semiring] = scores


def concatenate(parts: Sequence[Lattice]) -> Lattice:
    """One lattice from those of consecutive stretches of audio, by the same recognizer."""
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
