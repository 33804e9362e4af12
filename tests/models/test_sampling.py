"""Starting the modules from data, and drawing from them."""

import math

import pytest
import torch
from scipy.stats import multivariate_normal, nbinom

from sslspeech import HMM, GMMBank, InputError


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("covariance", ["diag", "full", "tied", "tied_diag"])
def test_a_banks_draws_follow_its_density(covariance):
    """By importance sampling: under p, the mean of q / p is 1 for any density q."""
    bank = GMMBank.random([1, 2], 2, covariance).requires_grad_(False)
    bank.gaussians.log_factors.normal_(std=0.4)
    bank.weight_logits.normal_()
    bank.log_priors.copy_(torch.tensor([0.2, 0.8]).log())
    bank.gaussians.center.fill_(300)
    bank.gaussians.scale.copy_(torch.tensor([20, 0.5]))
    rows, classes = bank.sample(100_000)
    assert classes.double().mean() == pytest.approx(0.8, abs=0.01)
    for centre in rows[bank.log_prob(rows) > bank.log_prob(rows).median()][:4]:
        narrow = multivariate_normal(centre, (0.25 * bank.gaussians.scale).square().diag())
        ratios = torch.from_numpy(narrow.logpdf(rows)) - bank.log_prob(rows)
        assert ratios.exp().mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("covariance", ["diag", "full", "tied", "tied_diag"])
def test_a_bank_starts_at_its_classes(covariance):
    labels = (torch.arange(4000) % 4 == 0).long()
    features = torch.stack([300 + 400 * labels + 20 * torch.randn(4000), torch.ones(4000)], 1)
    bank = GMMBank.from_data(features, labels, [1, 3], covariance)
    assert torch.equal(bank.predict(features), labels)
    assert bank.log_priors.exp().tolist() == pytest.approx([0.75, 0.25])
    assert len(bank.gaussians.standard_means.unique(dim=0)) == 4
    rows, classes = bank.sample(10_000)
    first = rows[classes == 0, 0]
    assert (first.mean(), first.std()) == pytest.approx((300, 20), abs=1.5)


def test_an_hmms_draws_have_its_durations_and_are_aligned_back():
    hmm = HMM.random(3, 30, states=2, components=2).requires_grad_(False)
    hmm.stay_logits.fill_(math.log(0.6 / 0.4))
    drawn = [hmm.sample([2, 0]) for _ in range(300)]
    stays = torch.tensor([len(frames) - 4.0 for frames, _ in drawn])
    assert stays.mean() == pytest.approx(nbinom(4, 0.4).mean(), abs=0.6)
    for frames, phones in drawn[:5]:
        found = hmm.align(frames[None], torch.tensor([len(frames)]), [hmm.graph()])
        assert torch.equal(found[0], phones)


def test_a_flat_start_tells_the_phones_of_new_utterances():
    true = HMM.random(4, 20)
    true.mixtures.gaussians.center.fill_(500)
    transcripts = [torch.randperm(4)[:2].tolist() for _ in range(60)]
    drawn = [true.sample(phones)[0] for phones in transcripts]
    frames = torch.nn.utils.rnn.pad_sequence(drawn, batch_first=True, padding_value=math.nan)
    lengths = torch.tensor([len(x) for x in drawn])
    hmm = HMM.from_data(frames[:50], lengths[:50], transcripts[:50], phones=5, components=2)
    right = hmm.log_prob(frames[50:], lengths[50:], transcripts[50:])
    reverse = hmm.log_prob(frames[50:], lengths[50:], [x[::-1] for x in transcripts[50:]])
    assert (right > reverse).all()
    assert right.requires_grad


@pytest.mark.parametrize(
    ("value", "labels", "message"),
    [(math.nan, [0, 1], "finite"), (1, [0, 0], "each of 0 to 1"), (1, [0], "must be")],
)
def test_unusable_data_is_refused(value, labels, message):
    with pytest.raises(InputError, match=message):
        GMMBank.from_data(torch.full((2, 3), float(value)), torch.tensor(labels), [1, 1])
