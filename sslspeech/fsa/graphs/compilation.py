"""Compiling a grammar and a lexicon into a graph of phones, with OpenFst."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import kaldifst
import numpy as np

from sslspeech.errors import InputError
from sslspeech.fsa.graphs.arcs import NO_WORD, SILENCE_WORD, arc_offsets, arcs_leaving
from sslspeech.fsa.graphs.context import MAX_PHONES, PLACES
from sslspeech.fsa.graphs.expansion import GraphTooLarge
from sslspeech.fsa.graphs.phone_graph import Entry, PhoneGraph
from sslspeech.fsa.lm import ngram
from sslspeech.fsa.lm.trie import BITS, IMPOSSIBLE, MASK

# Input labels of the lexicon: 0, then symbols + 1, then this, then a marker for each entry.
BACKOFF = PLACES * (MAX_PHONES + 2) + 1
MAX_STATES = 4_000_000
PRECISION = 1e-5


class Acceptor(NamedTuple):
    """An acceptor as arcs [A] with log-weights, each state's final log-weight, and its start."""

    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    finals: np.ndarray
    start: int = 0


def grammar_of(model: ngram.NgramLM, word_ids: np.ndarray) -> Acceptor:
    """Return an n-gram model as an acceptor with a state per history.

    Arcs that back off are labelled `NO_WORD`. `word_ids` gives the label of each of the model's
    words; 0 leaves a word out.
    """
    histories = np.union1d(model.keys >> BITS, model.keys[model.backoffs != 0])
    histories = histories[histories & MASK != ngram.END_ID]

    def state_of(keys: np.ndarray) -> np.ndarray:
        """Return the state of each n-gram's longest suffix that is a history."""
        for length in (2, 1, 0):
            keys = np.where(np.isin(keys, histories), keys, keys & ((1 << BITS * length) - 1))
        return np.searchsorted(histories, keys)

    usable = (model.log_probs > IMPOSSIBLE) & np.isin(model.keys >> BITS, histories)
    keys, log_probs = model.keys[usable], model.log_probs[usable]
    sources = state_of(keys >> BITS)
    last_words = keys & MASK
    finals = np.full(len(histories), -np.inf)
    finals[sources[last_words == ngram.END_ID]] = log_probs[last_words == ngram.END_ID]

    spoken = word_ids[last_words] > 0
    backoffs = model.backoffs[model.find(histories)]
    backing = np.flatnonzero((histories > 0) & (backoffs > IMPOSSIBLE))
    shorter = np.where(histories[backing] > MASK, histories[backing] & MASK, 0)
    return Acceptor(
        np.concatenate([sources[spoken], backing]),
        state_of(np.concatenate([keys[spoken], shorter])),
        np.concatenate([word_ids[last_words[spoken]], np.full(len(backing), NO_WORD)]),
        np.concatenate([log_probs[spoken], backoffs[backing]]),
        finals,
        int(state_of(np.array([ngram.START_ID]))[0]),
    )


def determinized(grammar: Acceptor, max_states: int) -> Acceptor:
    """Return an acceptor of the same word sequences, each once with its best weight.

    `NO_WORD` is an epsilon here.
    """
    fst = _to_openfst(grammar, grammar.labels, grammar.labels)
    _determinize(fst, max_states, use_log=False)
    return _from_openfst(fst)


def compile_graph(grammar: Acceptor, entries: Sequence[Sequence[Entry]]) -> PhoneGraph:
    """Compose a grammar with a lexicon, determinize and minimize it, and return its phones.

    `entries[w]` are the ways to say word w. Those of `SILENCE_WORD` may come between any words.
    The result is a tree of shared prefixes for each history, with the language model's weights
    pushed toward the roots.
    """
    used = np.unique(grammar.labels[grammar.labels != NO_WORD]).tolist()
    listed = [(word, entry) for word in (SILENCE_WORD, *used) for entry in entries[word]]
    lexicon = _lexicon(listed)
    # Words move up by one, so that backing off has a label for the lexicon to match.
    fst = _to_openfst(grammar, grammar.labels + 1, np.zeros_like(grammar.labels))
    kaldifst.arcsort(lexicon, sort_type="olabel")
    kaldifst.arcsort(fst, sort_type="ilabel")
    fst = kaldifst.compose(lexicon, fst)
    if not fst.num_states:
        raise InputError("the language model and the lexicon have no sentence in common")
    _determinize(fst, MAX_STATES, use_log=True)

    words = np.array([NO_WORD, *(word for word, _ in listed)])
    costs = np.array([0, *(entry.cost for _, entry in listed)])
    return _without_epsilons(_from_openfst(fst), words, costs)


def _lexicon(listed: Sequence[tuple[int, Entry]]) -> Any:
    """Return the transducer from phones to words. Each entry ends with a marker of its own."""
    # Pauses loop on state 0, and backing off on state 1, so that the two come in only one order.
    lines = ["0 1 0 0", f"1 1 {BACKOFF} {NO_WORD + 1}", "1"]
    next_state = 2
    for marker, (word, entry) in enumerate(listed, BACKOFF + 1):
        state, output = (0, 0) if word == SILENCE_WORD else (1, word + 1)
        for symbol in entry.symbols:
            lines.append(f"{state} {next_state} {symbol + 1} {output}")
            state = next_state
            next_state += 1
            output = 0  # Only an entry's first arc has its word.
        lines.append(f"{state} 0 {marker} 0")
    return kaldifst.compile("\n".join(lines))


def _determinize(fst: Any, max_states: int, use_log: bool) -> None:
    too_large = GraphTooLarge(
        f"the graph passes {max_states:,} states; use a smaller language model"
    )
    try:
        if kaldifst.determinize_star(fst, PRECISION, max_states, use_log):
            raise too_large
    except RuntimeError:
        raise too_large from None
    kaldifst.minimize_encoded(fst, PRECISION)


def _to_openfst(acceptor: Acceptor, inputs: np.ndarray, outputs: np.ndarray) -> Any:
    columns = (acceptor.sources, acceptor.targets, inputs, outputs, -acceptor.weights)
    arcs = zip(*(column.tolist() for column in columns), strict=True)
    lines = [
        f"{source} {target} {ilabel} {olabel} {cost}"
        for source, target, ilabel, olabel, cost in arcs
    ]
    finals = [f"{state} {-w}" for state, w in enumerate(acceptor.finals.tolist()) if w > -np.inf]
    # The first line names the start.
    return kaldifst.compile("\n".join([f"{acceptor.start} Infinity", *lines, *finals]))


def _from_openfst(fst: Any) -> Acceptor:
    rows = [line.split() for line in fst.to_str(show_weight_one=True).splitlines()]
    arcs = np.array([row for row in rows if len(row) == 5], float).reshape(-1, 5)
    states, weights = np.array([row for row in rows if len(row) == 2], float).reshape(-1, 2).T
    finals = np.full(fst.num_states, -np.inf)
    finals[states.astype(int)] = -weights
    arcs = arcs[arcs[:, 0].argsort(kind="stable")]
    sources, targets, labels = arcs[:, :3].astype(np.int64).T
    return Acceptor(sources, targets, labels, -arcs[:, 4], finals, fst.start)


def _without_epsilons(graph: Acceptor, words: np.ndarray, costs: np.ndarray) -> PhoneGraph:
    """Fold markers and back-offs into the phone arcs before them.

    A phone arc gains a copy for each state that it could go on to. Folding them into the arcs
    after them, as OpenFst would, copies every word of the unigram state into every history.
    """
    states = len(graph.finals)
    silent = graph.labels >= BACKOFF
    skips, spoken = np.flatnonzero(silent), np.flatnonzero(~silent)
    skip_offsets = arc_offsets(graph.sources[skips], states)
    phone_offsets = arc_offsets(graph.sources[spoken], states)
    useful = (np.diff(phone_offsets) > 0) | (graph.finals > -np.inf)

    def closure(reached: np.ndarray) -> list[np.ndarray]:
        """Follow markers and back-offs from the `reached` states, to states with phones or an end.

        Returns a column each for the index into `reached`, the state that it leads to, and the
        weight, entry and history on the way.
        """
        count = len(reached)
        zeros = np.zeros_like(reached)
        parts = [[np.arange(count), reached, np.zeros(count), zeros, zeros]]
        while len(parts[-1][0]):
            owners, arcs = arcs_leaving(skip_offsets, parts[-1][1])
            index, _, weight, entry, history = (column[owners] for column in parts[-1])
            marker = graph.labels[skips[arcs]] - BACKOFF
            target = graph.targets[skips[arcs]]
            weight = weight + graph.weights[skips[arcs]]
            parts.append([index, target, weight, entry + marker, np.where(marker, target, history)])
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        return [column[useful[columns[1]]] for column in columns]

    # Nothing comes before the start, so a new state 0 takes copies of the arcs that it leads to.
    _, starts, lead, _, _ = closure(np.array([graph.start]))
    owners, copied = arcs_leaving(phone_offsets, starts)
    origins = np.concatenate([spoken[copied], spoken])
    sources = np.concatenate([np.zeros_like(copied), graph.sources[spoken] + 1])
    weights = graph.weights[origins] + np.concatenate([lead[owners], np.zeros(len(spoken))])

    index, targets, extra, entry, history = closure(graph.targets[origins])
    arcs = np.stack(
        [sources[index], targets + 1, graph.labels[origins[index]] - 1, words[entry], history], 1
    )
    order = arcs[:, 0].argsort(kind="stable")
    finals = np.concatenate([[np.max(lead + graph.finals[starts])], graph.finals])
    scores = np.stack([weights[index] + extra, costs[entry]], 1)
    return PhoneGraph(arcs[order], scores[order], finals)
