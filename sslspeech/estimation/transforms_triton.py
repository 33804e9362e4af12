"""A sweep over the rows of linear transforms in Triton, with a program for each transform."""

import torch
import triton.language as tl
from torch import Tensor

from sslspeech.estimation import transforms
from sslspeech.runtime.triton_kernel import wide_kernel

WIDTH = tl.constexpr(64)  # The most columns of a transform, whose inverse stays in registers.


def sweep_rows(current: Tensor, inverses: Tensor, anchors: Tensor, counts: Tensor) -> Tensor:
    """See `transforms.sweep_rows`, which also takes any transform that is too wide for a tile."""
    count, size, width = current.shape
    if width > WIDTH.value:
        return transforms.sweep_rows(current, inverses, anchors, counts)
    inverse = torch.linalg.inv_ex(current[:, :, :size]).inverse
    improved = current.new_empty(current.shape)
    given = (x.contiguous() for x in (current, inverse, inverses, anchors, counts.expand(count)))
    _sweep((count,), improved, *given, size, width)
    return improved


@wide_kernel
def _sweep(
    improved: tl.tensor,
    current: tl.tensor,
    square_inverses: tl.tensor,
    inverses: tl.tensor,
    anchors: tl.tensor,
    counts: tl.tensor,
    size: int,
    width: int,
) -> None:
    """Take each row to its optimum in turn, and keep the inverse up to date by Sherman-Morrison."""
    s, places = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    down, across = places[:, None], places[None, :]
    square = square_inverses + (s * size + down) * size + across
    inverse, count = tl.load(square, (down < size) & (across < size), 0.0), tl.load(counts + s)
    for i in range(size):
        row = (s * size + i) * width
        cofactor = tl.sum(tl.where(across == i, inverse, 0.0), 1)
        matrix = tl.load(
            inverses + (row + down) * width + across, (down < width) & (across < size), 0.0
        )
        direction = tl.sum(matrix * cofactor[None, :], 1)
        anchor = tl.load(anchors + row + places, places < width, 0.0)
        a, b = tl.sum(direction * cofactor, 0), tl.sum(anchor * cofactor, 0)
        best = anchor + direction * (tl.sqrt(b * b + 4 * a * count) - b) / (2 * a)
        tl.store(improved + row + places, best, places < width)
        step = best - tl.load(current + row + places, places < width, 0.0)
        change = tl.sum(step[:, None] * inverse, 0)
        inverse -= cofactor[:, None] * (change / (1 + tl.sum(step * cofactor, 0)))[None, :]
