"""Breiman's Waveform generator, version 2: synthetic data that needs no download."""

import torch

from sslspeech.data.tables.rows import LabeledRows

PEAKS = (7, 11, 15)
PEAKS_OF_CLASS = ((0, 2), (0, 1), (1, 2))  # As in the UCI file.
WAVE_POINTS = 21
NOISE_COLUMNS = 19


def generate_waveform(rows: int, seed: int) -> LabeledRows:
    """Draw rows of 40 features: a random convex mix of two triangles, plus unit noise."""
    generator = torch.Generator().manual_seed(seed)
    points = torch.arange(1, WAVE_POINTS + 1)
    triangles = (6.0 - (points - torch.tensor(PEAKS)[:, None]).abs()).clamp(min=0)
    labels = torch.randint(len(PEAKS_OF_CLASS), (rows,), generator=generator)
    first, second = triangles[torch.tensor(PEAKS_OF_CLASS)[labels]].unbind(1)
    features = torch.randn(rows, WAVE_POINTS + NOISE_COLUMNS, generator=generator)
    features[:, :WAVE_POINTS] += torch.lerp(first, second, torch.rand(rows, 1, generator=generator))
    return LabeledRows(features, labels)
