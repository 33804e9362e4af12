"""Lattice-free MMI, against enumeration and against k2."""

from itertools import pairwise, product

import numpy as np
import pytest
import torch
from enumeration import random_tree, sequence_score
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from sslspeech.data.lexicon import Lexicon, Pronunciation
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.denominator import PhoneNgram
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.paths import mmi_loss

PHONES = ["<sil>", "<noise>", "a", "b"]
SAID = {"x": ["a", "b a"], "y": ["b", "b"]}  # The repeated pronunciation must count once.
LEXICON = {word: [Pronunciation(tuple(x.split())) for x in own] for word, own in SAID.items()}
LANG = Lang(Lexicon(LEXICON), PHONES)
PAUSE = context.symbol(context.SILENCE)
FRAMES = 5


def mmi_objective(emissions, transitions, lengths, numerators, denominator):
    return -mmi_loss(emissions, lengths, numerators, denominator, transitions=transitions)


def sequences_of(words):
    """Every sequence of symbols that the words can be, with up to two pauses at each break."""
    pauses = [(), (PAUSE,), (PAUSE, PAUSE)]
    choices = [pauses]
    for word in words:
        choices += [{entry.symbols for entry in LANG.entries(word)}, pauses]
    return {tuple(x for part in parts for x in part) for parts in product(*choices)}


def example(seed, order):
    random = np.random.default_rng(seed)
    texts = [["x", "y"], ["y"], ["y", "x"]]
    aligned = [sorted(sequences_of(words))[random.integers(9)] for words in texts]
    aligned += [min(sequences_of(words), key=len) for words in texts]
    aligned = [x for x in aligned if (PAUSE, PAUSE) not in pairwise(x)]
    tree = random_tree(seed, 3, [1, 1, 1, 2])
    ngram = PhoneNgram(aligned, order)
    numerators = [expand(ngram.restricted_to(LANG.transcript_graph(x)), tree) for x in texts]
    emissions = torch.tensor(random.normal(size=(3, FRAMES, tree.pdfs)), requires_grad=True)
    transitions = torch.tensor(random.normal(size=(tree.pdfs, 2)))
    return texts, aligned, tree, (emissions, transitions, numerators, expand(ngram.graph(), tree))


def ngram_probability(symbols, aligned, order):
    def ngrams(sequence):
        padded = [None] * (order - 1) + [*sequence, None]
        return [tuple(padded[at : at + order]) for at in range(len(sequence) + 1)]

    seen = [ngram for sequence in aligned for ngram in ngrams(sequence)]
    histories = [ngram[:-1] for ngram in seen]
    return np.prod([seen.count(x) / max(1, histories.count(x[:-1])) for x in ngrams(symbols)])


@given(seed=st.integers(0, 999), order=st.sampled_from([2, 3]))
def test_the_objective_is_the_transcripts_share_of_all_phone_sequences(seed, order):
    texts, aligned, tree, (emissions, transitions, *graphs) = example(seed, order)
    lengths = torch.tensor([FRAMES, FRAMES - 2, FRAMES])
    objectives = mmi_objective(emissions, transitions, lengths, *graphs)
    symbols = sorted({x for sequence in aligned for x in sequence})
    every = (x for size in range(1, FRAMES + 1) for x in product(symbols, repeat=size))
    possible = {x: p for x in every if (p := ngram_probability(x, aligned, order))}
    for words, own, length, objective in zip(texts, emissions, lengths, objectives, strict=True):
        scores = (own[:length, :, None] + transitions).flatten(1).detach().numpy()
        totals = {
            x: np.log(p) + sequence_score(x, tree, scores, np.logaddexp)
            for x, p in possible.items()
        }
        said = logsumexp([totals[x] for x in sequences_of(words) & totals.keys()])
        assert objective.item() == pytest.approx(said - logsumexp(list(totals.values())), abs=1e-9)
        assert objective <= 1e-12


def test_the_gradient_is_that_of_finite_differences():
    emissions, transitions, *graphs = example(0, 2)[3]
    lengths = torch.tensor([FRAMES, 3, FRAMES])
    torch.autograd.gradcheck(lambda x: mmi_objective(x, transitions, lengths, *graphs), emissions)


def test_an_utterance_too_short_for_its_transcript_teaches_nothing():
    emissions, transitions, *graphs = example(0, 2)[3]
    objectives = mmi_objective(emissions, transitions, torch.tensor([1, FRAMES, FRAMES]), *graphs)
    objectives.sum().backward()
    assert objectives[0] == 0
    assert not emissions.grad[0].any()
    assert emissions.grad[1].any()


@pytest.mark.parametrize("seed", range(4))
def test_the_objective_and_its_gradient_are_those_of_k2(seed):
    k2 = pytest.importorskip("k2", reason="needs k2: make test-k2")
    emissions, transitions, numerators, denominator = example(seed, 2)[3]
    lengths = torch.tensor([FRAMES] * 3)

    def total(graph, own):
        fsa = graph.fsa
        rows = zip(fsa.sources, fsa.targets, fsa.labels, fsa.scores, strict=True)
        text = "".join(f"{a} {b} {label} {score}\n" for a, b, label, score in rows)
        scores = (own[:, :, None] + transitions)[:, graph.pdfs].flatten(1).float()
        dense = k2.DenseFsaVec(scores[None], torch.tensor([[0, 0, FRAMES]], dtype=torch.int32))
        acceptor = k2.arc_sort(k2.create_fsa_vec([k2.Fsa.from_str(f"{text}{fsa.states - 1}")]))
        return k2.intersect_dense(acceptor, dense, 1e4).get_tot_scores(True, True)[0]

    pairs = zip(numerators, emissions, strict=True)
    theirs = sum(total(graph, own) - total(denominator, own) for graph, own in pairs)
    ours = mmi_objective(emissions, transitions, lengths, numerators, denominator).sum()
    assert ours.item() == pytest.approx(theirs.item(), abs=1e-4)
    gradients = [torch.autograd.grad(objective, emissions)[0] for objective in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)
