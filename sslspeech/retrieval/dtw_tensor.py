"""The warping of `dtw.best_match` on a GPU, for many pieces of audio at once."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from sslspeech.runtime.devices import send
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.precision import exact_products

BARRED = -1e9  # The sum of a path that cannot be.


def last_rows_on(
    device: torch.device, query: np.ndarray, columns: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run `last_rows` on `device`, for the products of `query` [Q, D] with `columns` [D, N]."""
    with exact_products(device):
        similarities = send(query, device).float() @ send(columns, device).float()
    sums, starts = WARPING.on(device)(similarities, offsets)
    return sums.cpu().numpy(), starts.cpu().numpy()


def last_rows(similarities: Tensor, offsets: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return, for each audio frame, the best sum along a path that ends there, and its start.

    Args:
        similarities: [Q, N] in float32, of the query's frames with those of the audio.
        offsets: Where each piece begins, and N. A path stays in one, and counts frames from it.
    """
    within = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
    places = send(within.astype(np.int32), similarities.device)

    def back(row: tuple[Tensor, Tensor], steps: int) -> tuple[Tensor, Tensor]:
        sums, starts = (x.roll(steps) for x in row)
        return sums.masked_fill(places < steps, BARRED), starts.masked_fill(places < steps, 0)

    before = similarities[0], places
    earlier = torch.full_like(similarities[0], BARRED), torch.zeros_like(places)
    for previous, current in pairwise(similarities):
        best, start = back(before, 1)
        still, begun = back(earlier, 1)
        for other, other_start in (back(before, 2), (still + previous, begun)):
            start = torch.where(best >= other, start, other_start)
            best = best.maximum(other)
        earlier, before = before, (current + best, start)
    return before


def _example(device: torch.device, frames: int) -> tuple[Tensor, np.ndarray]:
    offsets = np.cumsum([0, 30 * frames, 3, frames])
    similarities = np.random.default_rng(0).uniform(-1, 1, (12, offsets[-1])).astype(np.float32)
    return send(similarities, device), offsets


WARPING = FusedOperation("DTW", last_rows, "sslspeech.retrieval.dtw_triton:last_rows", _example)
