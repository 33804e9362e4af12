"""Dynamic time warping in Triton: a program per piece of audio, with the query's loop inside."""

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from sslspeech.retrieval import dtw_tensor
from sslspeech.runtime.devices import send
from sslspeech.runtime.triton_kernel import Kernel

TILE, BARRED = tl.constexpr(512), tl.constexpr(dtw_tensor.BARRED)


def last_rows(similarities: Tensor, offsets: np.ndarray) -> tuple[Tensor, Tensor]:
    """See `dtw_tensor.last_rows`."""
    count, frames = similarities.shape
    sums = similarities.new_empty(3, frames)
    starts = torch.empty_like(sums, dtype=torch.int32)
    edges = send(offsets.astype(np.int64), similarities.device)
    _warp((len(offsets) - 1,), sums, starts, similarities.contiguous(), edges, count, frames)
    return sums[(count - 1) % 3], starts[(count - 1) % 3]


@Kernel
def _warp(
    sums: tl.tensor,
    starts: tl.tensor,
    similarities: tl.tensor,
    offsets: tl.tensor,
    count: int,
    frames: int,
) -> None:
    """Query frame i writes row i % 3 of `sums` and `starts`, and reads the other two."""
    begin = tl.load(offsets + tl.program_id(0))
    length = (tl.load(offsets + tl.program_id(0) + 1) - begin).to(tl.int32)
    own = similarities + begin
    for i in range(count):
        now = begin + i % 3 * frames
        before, earlier = begin + (i + 2) % 3 * frames, begin + (i + 1) % 3 * frames
        for first in range(0, length, TILE):
            j = first + tl.arange(0, TILE)
            inside = j < length
            one, two = inside & (j > 0) & (i > 0), inside & (j > 1) & (i > 0)
            best = tl.load(sums + before + j - 1, one, BARRED)
            start = tl.load(starts + before + j - 1, one, 0)

            skipping = tl.load(sums + before + j - 2, two, BARRED)
            start = tl.where(best >= skipping, start, tl.load(starts + before + j - 2, two, 0))
            best = tl.maximum(best, skipping)

            stood = one & (i > 1)
            still = tl.load(sums + earlier + j - 1, stood, BARRED)
            still += tl.load(own - frames + j, inside & (i > 0), 0.0)
            start = tl.where(best >= still, start, tl.load(starts + earlier + j - 1, stood, 0))
            best = tl.where(i > 0, tl.maximum(best, still), 0.0)

            tl.store(sums + now + j, tl.load(own + j, inside, 0.0) + best, inside)
            tl.store(starts + now + j, tl.where(i > 0, start, j), inside)
        own += frames
        tl.debug_barrier()
