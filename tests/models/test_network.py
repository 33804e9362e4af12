"""The network that scores tied states beside the Gaussians."""

import pytest
import torch

from sslspeech.models.hmm import HMM
from sslspeech.models.network import (
    GAUSSIAN_WEIGHT,
    NETWORK_WEIGHT,
    OFFSETS,
    StateNetwork,
    mixed_scores,
)


def test_an_emission_is_its_own_windows_posterior_over_the_prior(device):
    torch.manual_seed(0)
    network, frames, lengths = StateNetwork(3, 4, False).eval(), torch.randn(2, 20, 3), [20, 6]
    network.counts.copy_(torch.tensor([1.0, 2, 3, 4]))
    expected = [
        [
            network(own[[min(max(t + x, 0), length - 1) for x in OFFSETS]]).softmax(0)
            for t in range(length)
        ]
        for own, length in zip(frames, lengths, strict=True)
    ]
    again = StateNetwork.from_arrays(network.state_dict()).to(device)
    found = again.emissions(frames.to(device), torch.tensor(lengths)).exp().cpu()
    for own, rows in zip(found, expected, strict=True):
        torch.testing.assert_close(own[: len(rows)] * torch.arange(1, 5) / 10, torch.stack(rows))


def test_mixing_weighs_the_emissions_and_leaves_the_transitions():
    hmm, frames, emissions = HMM.random(2, 3), torch.randn(1, 5, 3).double(), torch.randn(1, 5, 6)
    moves, graph = hmm.log_transitions(), hmm.graph()
    found = mixed_scores(hmm.label_scores(frames, [graph]), moves[graph.pdfs], emissions.double())
    for column, pdf in enumerate(graph.pdfs):
        emitted = GAUSSIAN_WEIGHT * hmm.mixtures(frames[0])[4, pdf]
        emitted += NETWORK_WEIGHT * emissions[0, 4, column]
        own = found[0, 4, 2 * column : 2 * column + 2]
        assert own.tolist() == pytest.approx((emitted + moves[pdf]).tolist())
