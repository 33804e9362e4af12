"""One Baum-Welch pass: 100 x 500 x 39 frames, on a bigram loop of 48 three-state phones."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from hmmlearn.hmm import GaussianHMM

from benchmarks.k2_peer import K2Batch, k2_peer
from benchmarks.measuring import median_seconds
from sslspeech.estimation.hmm_statistics import HmmAccumulator, reestimate
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs.context import PLACES
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import PhoneGraph
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.posterior_sharing import Posteriors
from sslspeech.runtime.threads import one_thread

UTTERANCES, FRAMES, DIMENSION, PHONES, STATES = 100, 500, 39, 48, 3
PDFS, BATCH, STAY = PHONES * STATES, 25, 0.65


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    random = np.random.default_rng(0)
    bigram = random.dirichlet(np.ones(PHONES), PHONES + 1)  # Row 0 is the start.
    peer = GaussianHMM(
        PDFS, "diag", n_iter=1, init_params="", params="tmc", implementation="scaling"
    )
    peer.means_, peer.covars_ = random.normal(0, 0.7, (PDFS, DIMENSION)), np.ones((PDFS, DIMENSION))
    peer.startprob_, peer.transmat_ = _dense_transitions(bigram)
    samples = peer.sample(UTTERANCES * FRAMES, random_state=0)[0]
    frames, lengths = (
        torch.tensor(samples).float().view(UTTERANCES, FRAMES, -1),
        torch.full((BATCH,), FRAMES),
    )

    start, frames = HMM.random(PHONES, DIMENSION, STATES, seed=0).to(device), frames.to(device)
    start.mixtures.gaussians.standard_means.data.copy_(torch.tensor(peer.means_))
    start.stay_logits.data.fill_(np.log(STAY / (1 - STAY)))
    graphs = [expand(_phone_loop(bigram), start.tree)] * BATCH

    def ours() -> torch.Tensor:
        hmm = deepcopy(start)
        model = HmmScorer(hmm)
        accumulator = HmmAccumulator(model)
        for batch in frames.split(BATCH):
            scores = model.label_scores(batch, lengths, graphs)
            _, occupancy = trellis.forward_backward(
                [graph.fsa for graph in graphs], scores, lengths
            )
            accumulator.add(batch, Posteriors.of_occupancy(occupancy, graphs))
        return reestimate(hmm, accumulator.statistics()).means.cpu()

    def hmmlearn() -> torch.Tensor:
        return torch.tensor(deepcopy(peer).fit(samples, [FRAMES] * UTTERANCES).means_)

    calls = {
        "sslspeech": ours,
        "sslspeech, one thread": one_thread()(ours),
        "hmmlearn": hmmlearn,
        "floor": _floor(frames, len(graphs[0].fsa.labels)),
    }
    # k2 is given the frames' scores, and does only forward-backward.
    scorer, fsas = HmmScorer(start), [graph.fsa for graph in graphs]
    scored = (scorer.label_scores(batch, lengths, graphs) for batch in frames.split(BATCH))
    with k2_peer([K2Batch(scores, lengths, [(1.0, fsas)]) for scores in scored], device) as k2:
        seconds = median_seconds(calls | ({"k2": k2} if k2 else {}), repeats)
    for name, value in seconds.items():
        print(f"{name:32}{value:8.3f} s")
    own, alone = seconds.pop("sslspeech"), seconds.pop("sslspeech, one thread")
    floor = seconds.pop("floor")
    return {
        "seconds": round(own, 4),
        "times_its_floor": round(own / floor, 2),
        "speedup": {name: round(value / own, 2) for name, value in seconds.items()},
        "speedup_over_one_thread": round(alone / own, 2),
        # Not zero: hmmlearn may end an utterance within a phone, and sslspeech may not.
        "median_difference_in_means": float((ours() - hmmlearn()).abs().median()),
    }


def _floor(frames: torch.Tensor, arcs: int) -> Callable[[], object]:
    """Return a call that does only a pass's arithmetic, as dense products within the cache.

    That is scoring, an exponential for each score, and a multiply-add in float64 for each arc and
    frame, forward and backward.
    """
    expanded = torch.cat([frames[0], frames[0].square()], 1)
    gaussians = expanded.new_full((2 * DIMENSION, PDFS), -0.01)
    transitions = expanded.new_ones(PDFS, math.ceil(2 * arcs / PDFS), dtype=torch.float64)

    def arithmetic() -> None:
        for _ in range(UTTERANCES):
            torch.mm(torch.mm(expanded, gaussians).exp_().double(), transitions)

    return arithmetic


def _phone_loop(bigram: np.ndarray) -> PhoneGraph:
    before, phone = np.indices(bigram.shape).reshape(2, -1)
    arcs = np.stack([before, phone + 1, PLACES * phone, phone + 2, phone], 1)
    return PhoneGraph(arcs, np.stack([np.log(bigram).ravel(), 0 * phone], 1), np.zeros(PHONES + 1))


def _dense_transitions(bigram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, matrix = np.zeros(PDFS), STAY * np.eye(PDFS) + (1 - STAY) * np.eye(PDFS, k=1)
    starts[::STATES], matrix[STATES - 1 :: STATES, ::STATES] = bigram[0], (1 - STAY) * bigram[1:]
    return starts, matrix
