"""`TiedMixtures`' log-densities in Triton, for only the mixtures that a graph uses.

Tensor cores take three TF32 products for each one in float32, since one would lose a log-density.
"""

import triton
import triton.language as tl
from torch import Tensor

from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.scoring import ALIGNMENT
from sslspeech.runtime.triton_kernel import NO_PATH, PRECISION, Kernel, blocks

ROWS = tl.constexpr(64)  # Expanded rows in a product's tile.
DEPTH = tl.constexpr(ALIGNMENT)  # Their columns that it takes at a time.
GAUSSIANS = tl.constexpr(16)  # Of one mixture, in a tile of accumulation.
# A tile of scoring holds a few Gaussians each of several mixtures, which share the loaded rows.
MIXTURES = tl.constexpr(8)
MEMBERS = tl.constexpr(8)


def chosen_emissions(model: HmmScorer, frames: Tensor, pdfs: Tensor) -> Tensor:
    """See `hmm.chosen_emissions`."""
    (size, length, _), count = frames.shape, pdfs.shape[1]
    expanded = model.scorer.expand(frames.flatten(0, 1).float())
    emissions = expanded.new_empty(size, length, count)
    _score_pdfs(
        (blocks(count, MIXTURES), blocks(length, ROWS), size),
        *(emissions, expanded, pdfs.contiguous(), model.gaussians, model.weights, model.layout),
        *(length, count, blocks(expanded.shape[1], DEPTH)),
    )
    return emissions


@triton.jit
def _products(
    rows: tl.tensor, real: tl.tensor, gaussians: tl.tensor, present: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Return the log-density of each expanded row under each Gaussian. Both come as pointers."""
    products = tl.full([rows.shape[0], gaussians.shape[0]], 0.0, tl.float32)
    for first in range(0, width, DEPTH):
        columns = first + tl.arange(0, DEPTH)
        left = tl.load(rows[:, None] + columns[None, :], real[:, None], 0.0)
        right = tl.load(gaussians[None, :] + columns[:, None], present[None, :], 0.0)
        products = tl.dot(left, right, products, input_precision=PRECISION)
    return products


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
    present = members < tl.load(mixture + 1)
    products = _products(
        rows, real, gaussians + (tl.load(mixture) + members) * width, present, width
    )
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
    count: int,
    depths: int,
) -> None:
    """Score a block of one utterance's frames with a block of its `count` mixtures.

    A row's width comes as a number of `depths`, which tells the compiler that rows are aligned.
    """
    b, first, width = tl.program_id(2).to(tl.int64), tl.program_id(0) * MIXTURES, depths * DEPTH
    times = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    rows, real = b * frames + times, times < frames
    slots = tl.arange(0, MIXTURES * MEMBERS)
    is_used = first + slots // MEMBERS < count
    mixtures = layout + 3 * tl.load(pdfs + b * count + first + slots // MEMBERS, is_used, 0)
    first_gaussians, first_weights = tl.load(mixtures), tl.load(mixtures + 2)
    sizes = tl.load(mixtures + 1, is_used, 0)
    peak = tl.full([ROWS, MIXTURES], NO_PATH, tl.float32)
    mass = tl.full([ROWS, MIXTURES], 0.0, tl.float32)
    for start in range(0, tl.max(sizes, 0), MEMBERS):
        members = start + slots % MEMBERS
        present, chosen = members < sizes, gaussians + (first_gaussians + members) * width
        products = _products(expanded + rows * width, real, chosen, present, width)
        log_weights = tl.log(tl.load(weights + first_weights + members, present, 0.0))
        scores = tl.reshape(products + log_weights[None, :], [ROWS, MIXTURES, MEMBERS])
        higher = tl.maximum(peak, tl.max(scores, 2))
        shift = tl.where(higher > NO_PATH, higher, 0.0)
        mass = mass * tl.exp(peak - shift) + tl.sum(tl.exp(scores - shift[:, :, None]), 2)
        peak = higher
    columns = (first + tl.arange(0, MIXTURES))[None, :]
    inside = real[:, None] & (columns < count)
    tl.store(emissions + rows[:, None] * count + columns, peak + tl.log(mass), inside)
