"""`TiedMixtures`' log-densities in Triton, for only the mixtures that a graph uses."""

import triton
import triton.language as tl
from torch import Tensor

from sslspeech.models.hmm import HmmScorer
from sslspeech.models.scoring import ALIGNMENT
from sslspeech.runtime.triton_kernel import NO_PATH, Kernel, blocks

# A product's tile: so many expanded rows by so many Gaussians, and so many columns at a time.
ROWS, GAUSSIANS, DEPTH = tl.constexpr(64), tl.constexpr(16), tl.constexpr(ALIGNMENT)


def chosen_emissions(model: HmmScorer, frames: Tensor, pdfs: Tensor) -> Tensor:
    """See `hmm.chosen_emissions`."""
    (size, length, _), count = frames.shape, pdfs.shape[1]
    expanded = model.scorer.expand(frames.flatten(0, 1).float())
    emissions = expanded.new_empty(size, length, count)
    _score_pdfs(
        (count, blocks(length, ROWS), size),
        *(emissions, expanded, pdfs.contiguous(), model.gaussians, model.weights, model.layout),
        *(length, expanded.shape[1]),
    )
    return emissions


@triton.jit
def weighted_densities(
    rows: tl.tensor,
    real: tl.tensor,
    gaussians: tl.tensor,
    weights: tl.tensor,
    mixture: tl.tensor,
    start: tl.tensor,
    width: tl.tensor,
) -> tl.tensor:
    """[ROWS, GAUSSIANS]: log weight plus log-density, for a mixture's Gaussians from `start`.

    Args:
        rows: Pointers to expanded rows, of which only the `real` ones are read.
        mixture: A pointer to the mixture's row of `HmmScorer.layout`.
    """
    members = start + tl.arange(0, GAUSSIANS)
    present, own = members < tl.load(mixture + 1), gaussians + (tl.load(mixture) + members) * width
    products = tl.full([ROWS, GAUSSIANS], 0.0, tl.float32)
    for first in range(0, width, DEPTH):
        columns = first + tl.arange(0, DEPTH)
        left = tl.load(rows[:, None] + columns[None, :], real[:, None], 0.0)
        right = tl.load(own[None, :] + columns[:, None], present[None, :], 0.0)
        products = tl.dot(left, right, products, input_precision="ieee")  # The default is TF32.
    log_weights = tl.log(tl.load(weights + tl.load(mixture + 2) + members, present, 1.0))
    return tl.where(present[None, :], products + log_weights[None, :], NO_PATH)


@triton.jit
def mixture_densities(
    rows: tl.tensor,
    real: tl.tensor,
    gaussians: tl.tensor,
    weights: tl.tensor,
    mixture: tl.tensor,
    width: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Each row's density under a whole mixture, as `exp(peak) * mass`."""
    peak, mass = tl.full([ROWS], NO_PATH, tl.float32), tl.full([ROWS], 0.0, tl.float32)
    for start in range(0, tl.load(mixture + 1), GAUSSIANS):
        scores = weighted_densities(rows, real, gaussians, weights, mixture, start, width)
        higher = tl.maximum(peak, tl.max(scores, 1))
        shift = tl.where(higher > NO_PATH, higher, 0.0)
        mass = mass * tl.exp(peak - shift) + tl.sum(tl.exp(scores - shift[:, None]), 1)
        peak = higher
    return peak, mass


@Kernel
def _score_pdfs(
    emissions: tl.tensor,
    expanded: tl.tensor,
    pdfs: tl.tensor,
    gaussians: tl.tensor,
    weights: tl.tensor,
    layout: tl.tensor,
    frames: int,
    width: int,
) -> None:
    """Score a block of one utterance's frames with one of its mixtures."""
    column, count, b = tl.program_id(0), tl.num_programs(0), tl.program_id(2).to(tl.int64)
    times = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    rows, real = b * frames + times, times < frames
    mixture = layout + 3 * tl.load(pdfs + b * count + column)
    peak, mass = mixture_densities(
        expanded + rows * width, real, gaussians, weights, mixture, width
    )
    tl.store(emissions + rows * count + column, peak + tl.log(mass), real)
