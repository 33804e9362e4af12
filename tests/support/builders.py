"""Seeded synthetic models, rows and recordings for the tests."""

import numpy as np
import soundfile
import torch

from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.models.gaussians import Constraints, Gaussians
from sslspeech.models.gmm import GMMBank


def random_bank(covariance, components=(2, 1, 3), dimension=4, seed=0, **constraints):
    """A bank in which no parameter has a special value."""
    generator = torch.Generator().manual_seed(seed)
    gaussians = Gaussians(sum(components), dimension, covariance, Constraints(**constraints))
    bank = GMMBank(gaussians, components)
    for tensor, spread in (
        (gaussians.standard_means.data, 1.0),
        (gaussians.log_factors.data, 0.2),
        (bank.weight_logits.data, 0.5),
        (gaussians.center, 0.3),
    ):
        tensor.normal_(0, spread, generator=generator)
    gaussians.scale.uniform_(0.8, 1.5, generator=generator)
    gaussians.assign(gaussians.standard_means, gaussians.covariances())
    priors = torch.rand(len(components), generator=generator, dtype=torch.float64) + 0.5
    bank.log_priors.copy_((priors / priors.sum()).log())
    return bank


def moments(bank):
    """Means [G, D] and full covariances [G, D, D] in the features' own units, as arrays."""
    gaussians = bank.gaussians
    covariances = gaussians.covariances().detach()
    if not gaussians.covariance.is_matrix:
        covariances = torch.diag_embed(covariances)
    covariances = covariances.expand(gaussians.count, -1, -1) * gaussians.scale.outer(
        gaussians.scale
    )
    means = gaussians.standard_means.detach() * gaussians.scale + gaussians.center
    return means.cpu().numpy(), covariances.cpu().numpy()


def blobs(rows, classes=3, dimension=4, seed=0, spread=1.0):
    """Two overlapping, correlated clusters per class; the clusters do not depend on the seed."""
    fixed, random = np.random.default_rng(99), np.random.default_rng(seed)
    centers = spread * fixed.normal(size=(classes, 2, dimension))
    mixing = np.eye(dimension) + 0.3 * fixed.normal(size=(dimension, dimension))
    labels = random.permutation(rows) % classes
    noise = random.normal(size=(rows, dimension)) @ mixing
    features = centers[labels, random.integers(2, size=rows)] + noise
    return LabeledRows(torch.from_numpy(features), torch.from_numpy(labels))


def training_set(labeled=150, unlabeled=300, seed=0, **options):
    rows = blobs(labeled + unlabeled + 60, seed=seed, **options)
    rest = rows[labeled:].features
    return TrainingSet(options.get("classes", 3), rows[:labeled], rest[60:], targets=rest[:60])


def assert_same_bank(first, second, tolerance=1e-8):
    torch.testing.assert_close(
        first.state_dict(), second.state_dict(), atol=tolerance, rtol=tolerance, check_device=False
    )


TONES = {"a": 300, "i": 1100, "ʃ": 2900}


def write_tones(path, seed, count=12, rate=16000):
    """A recording whose phones are noisy tones. Returns (start, end, label) for each."""
    random = np.random.default_rng(seed)
    labels = [list(TONES)[index] for index in random.permutation(count) % len(TONES)]
    edges = np.concatenate([[0], np.cumsum(random.integers(6, 14, count))]) / 100
    times = np.arange(round(edges[-1] * rate)) / rate
    hertz = np.array([TONES[label] for label in labels])[np.searchsorted(edges, times, "right") - 1]
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = 0.3 * np.sin(2 * np.pi * hertz * times) + random.normal(0, 0.02, len(times))
    soundfile.write(path, samples, rate, format="WAV")
    return list(zip(edges[:-1].tolist(), edges[1:].tolist(), labels, strict=True))


def write_textgrid(path, tiers, form="long_textgrid"):
    """Written by praatio, so that the reader is checked against another implementation."""
    from praatio import textgrid

    grid = textgrid.Textgrid()
    end = max(entries[-1][1] for entries in tiers.values() if entries)
    for name, entries in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, [e for e in entries if e[2]], 0, end))
    grid.save(str(path), form, includeBlankSpaces=True)
