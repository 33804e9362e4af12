"""The scorers of tied states: the network, the Gaussians, and their weighted sum."""

import pytest
import torch

from sslspeech.features.batches import SpeechBatch
from sslspeech.features.projection import Projection
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.network import NetworkShape, StateNetwork
from sslspeech.models.scorers import GaussianScorer, SpeechToScore, WeightedSum

SHAPE = NetworkShape(offsets=(-3, 0, 7), hidden=(16,), dropout=0.2)


def test_an_emission_is_its_own_windows_posterior_over_the_prior(device):
    torch.manual_seed(0)
    network = StateNetwork(3, 4, False, SHAPE).eval()
    frames, lengths = torch.randn(2, 20, 3), [20, 6]
    network.counts.copy_(torch.tensor([1.0, 2, 3, 4]))
    expected = [
        [
            network.layers(
                own[[min(max(t + x, 0), length - 1) for x in SHAPE.offsets]].flatten()
            ).softmax(0)
            for t in range(length)
        ]
        for own, length in zip(frames, lengths, strict=True)
    ]
    again = StateNetwork.from_stored(network.stored()).to(device)
    found = again(frames.to(device), torch.tensor(lengths)).exp().cpu()
    for own, rows in zip(found, expected, strict=True):
        torch.testing.assert_close(own[: len(rows)] * torch.arange(1, 5) / 10, torch.stack(rows))


def test_a_stored_sum_weighs_the_emissions_and_leaves_the_transitions():
    hmm, network = HMM.random(2, 3, seed=0), StateNetwork(3, 6, True, SHAPE).eval()
    scorer = WeightedSum((0.7, GaussianScorer()), (2.0, network))
    model = AcousticModel(Projection(0, torch.eye(3)), hmm, scorer=scorer)
    scorer = AcousticModel.from_stored(*model.stored()).scorer

    batch = SpeechBatch([], torch.randn(1, 5, 3), torch.tensor([5]), torch.tensor([0]))
    graph, moves = hmm.graph([1]), hmm.log_transitions()
    scores = scorer.label_scores(SpeechToScore(batch, batch, HmmScorer(hmm)), graph)
    for column, pdf in enumerate(graph.pdfs):
        emitted = 0.7 * hmm.mixtures(batch.frames[0].double())[4, pdf]
        emitted += 2.0 * network(batch.frames, batch.lengths)[0, 4, pdf]
        own = scores[0, 4, 2 * column : 2 * column + 2]
        assert own.tolist() == pytest.approx((emitted + moves[pdf]).tolist(), abs=1e-4)
