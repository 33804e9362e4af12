"""Compiled graphs and their lattices, against scoring every sentence by itself."""

from itertools import product

import numpy as np
import pytest
import torch
from enumeration import columns_of, lattice_paths, random_tree, sequence_score
from scipy.special import logsumexp

from sslspeech.data.lexicon import Lexicon, Pronunciation
from sslspeech.fsa import trellis
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs import compilation
from sslspeech.fsa.graphs.alignment import Alignment
from sslspeech.fsa.graphs.expansion import GraphTooLarge, expand
from sslspeech.fsa.graphs.grammar import Grammar
from sslspeech.fsa.graphs.phone_graph import PAUSE, Lang
from sslspeech.fsa.lattice_generation import LatticeGenerator
from sslspeech.fsa.lm.ngram import train_ngram

PHONES, SIZES = ["<sil>", "<noise>", "x", "y", "z"], [3, 3, 1, 3, 2]
# A prefix of another word, homophones, and a word with two pronunciations.
SAYINGS = {"a": [("xz", 1.0)], "b": [("xzy", 1.0), ("y", 0.3)], "c": [("xz", 1.0)]}
PRONOUNCER = Lang(
    Lexicon({w: [Pronunciation(tuple(x), p) for x, p in v] for w, v in SAYINGS.items()}), PHONES
)
SENTENCES = [list("ab"), list("abc"), list("cab"), list("bb"), list("ab")]
FRAMES, LENGTHS = 13, torch.tensor([13])
CASES = pytest.mark.parametrize(("width", "seed"), list(product((1, 3, 5), range(3))))


def realizations(words, tree, scores, combine):
    """The acoustic score of each way to say `words`: every pronunciation, and pauses anywhere."""
    found = []
    for entries in product(*map(PRONOUNCER.entries, words)):
        for pauses in product(range(FRAMES // 3 + 1 - len(words)), repeat=len(words) + 1):
            parts = [
                e
                for n, own in zip(pauses, (*entries, None), strict=True)
                for e in (*[PAUSE] * n, own)
                if e
            ]
            if 0 < len(parts) <= FRAMES // 3:
                symbols = [symbol for part in parts for symbol in part.symbols]
                found.append(
                    sequence_score(symbols, tree, scores, combine)
                    + sum(part.cost for part in parts)
                )
    return found


def setting(width, seed):
    tree = random_tree(seed, width, SIZES)
    return tree, np.random.default_rng(seed).normal(0, 3, (FRAMES, 2 * tree.pdfs)).astype(
        np.float32
    )


def search(graph, grammar, scores, engine):
    decoder = LatticeGenerator(graph, grammar.symbols, 2.0, 0.5, Beams(1000.0, 30.0, 10000), engine)
    return decoder(torch.tensor(columns_of(graph, scores))[None], LENGTHS, 100)[0]


@CASES
def test_a_transcripts_graph_holds_each_path_once(width, seed):
    tree, scores = setting(width, seed)
    graph = expand(PRONOUNCER.transcript_graph(["a", "b"]), tree)
    own = torch.from_numpy(columns_of(graph, scores))[None]
    total = trellis.forward_backward([graph.fsa], own, LENGTHS)[0].item()
    assert total == pytest.approx(
        logsumexp(realizations("ab", tree, scores, np.logaddexp)), abs=1e-4
    )

    best, path = (x[0].numpy() for x in trellis.viterbi([graph.fsa], own, LENGTHS))
    assert best == pytest.approx(max(realizations("ab", tree, scores, np.maximum)), abs=1e-4)
    alignment = Alignment.of_path(graph, path, 3)
    labels = graph.fsa.labels[path]
    assert alignment.labels(tree).tolist() == (2 * graph.pdfs[labels // 2] + labels % 2).tolist()
    assert [word for word in alignment.words if word > 1] == [2, 3]


@CASES
@pytest.mark.parametrize("order", [1, 3])
def test_decoding_finds_the_best_sentence_and_keeps_its_scores_apart(engine, width, seed, order):
    (tree, scores), lm = setting(width, seed), train_ngram(SENTENCES, order)
    grammar = Grammar.of_words(lm, PRONOUNCER, noisy=False)
    lattice = search(grammar.graph(tree), grammar, scores, engine).rescored(lm)
    sentences = (words for length in range(5) for words in product("abc", repeat=length))
    acoustic = {words: max(realizations(words, tree, scores, np.maximum)) for words in sentences}
    totals = {
        words: x / 2 + lm.log_probability(words) + 0.5 * len(words) for words, x in acoustic.items()
    }

    total, words, arcs = max(lattice_paths(lattice))
    assert total == pytest.approx(max(totals.values()), abs=1e-3)
    assert lattice.acoustic[list(arcs)].sum() == pytest.approx(acoustic[words], abs=1e-3)
    assert lattice.times[[0, -1]].tolist() == [0, FRAMES / 100]
    assert all(total <= totals[words] + 1e-3 for total, words, _ in lattice_paths(lattice))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_lattices_lm_scores_are_the_models(engine, order):
    (tree, scores), lm = setting(3, 0), train_ngram(SENTENCES, order)
    grammar = Grammar.of_words(lm, PRONOUNCER, noisy=False)
    lattice, best = search(grammar.graph(tree), grammar, scores, engine), {}
    for _, words, arcs in lattice_paths(lattice):
        best[words] = max(best.get(words, -np.inf), lattice.lm[list(arcs)].sum())
    assert len(best) > 20
    for words, _ in lattice.nbest(10):
        # Backing off early may also be taken, so a graph can only flatter a sentence.
        assert (
            0 <= best[tuple(words)] - lm.log_probability(words) + 1e-3 < (1 if order > 1 else 2e-3)
        )


def test_rescoring_in_a_wider_context_equals_searching_with_it(engine):
    grammar = Grammar.of_words(train_ngram(SENTENCES, 1), PRONOUNCER, noisy=False)
    (narrow, first_scores), (wide, scores) = setting(1, 0), setting(5, 1)
    first = search(grammar.graph(narrow), grammar, 0.1 * first_scores, engine)
    direct = search(grammar.graph(wide), grammar, scores, engine)
    rescored = search(grammar.graph_of_lattice(first, wide), grammar, scores, engine)
    assert max(lattice_paths(rescored))[0] == pytest.approx(max(lattice_paths(direct))[0], abs=1e-3)


def test_determinization_has_a_budget(monkeypatch):
    monkeypatch.setattr(compilation, "MAX_STATES", 5)
    with pytest.raises(GraphTooLarge, match="smaller language model"):
        Grammar.of_words(train_ngram(SENTENCES), PRONOUNCER, noisy=False).graph(setting(1, 0)[0])
