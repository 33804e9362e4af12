"""Forward-backward and Viterbi in Triton, with the loop over frames inside the kernels.

Each state gathers from its own arcs, so no two threads add to one place. Like the tensor form, this
prunes nothing. It sums logarithms in the precision of the scores, which is float32 for speech. Each
frame is scaled by the best state of the one before, and only those scales are summed in float64.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.trellis.device_graphs import GROUPS, SLOTS, DeviceGraphs, on_device
from sslspeech.runtime.devices import send
from sslspeech.runtime.triton_kernel import NO_PATH, Kernel

NO_ARC = tl.constexpr(2**31 - 1)
MOST_PARTS = tl.constexpr(32)  # Programs among which one graph's states are divided.
# A divided graph needs a launch for each frame, since programs cannot wait for each other. That
# pays only if a frame has so many tiles, and the batch has too few utterances to fill the device.
TILES_WORTH_A_LAUNCH = 48
PROGRAMS_TO_FILL = 512


def forward_backward(
    graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """See `trellis.forward_backward`. The two directions run side by side."""
    scores = scores.detach().contiguous()
    size, frames, columns = scores.shape
    prepared, owners = on_device(graphs, scores)
    states, lengths = prepared.states, send(lengths.clamp(0, frames).int(), scores.device)
    sums = scores.new_empty(size, 2, frames + 1, states)
    sums[:, :, 0] = prepared.edges[owners]
    parts = _parts(prepared, size)
    peaks = scores.new_zeros(size, 2, frames + 1, parts)
    sizes = frames, columns, states // GROUPS.value
    arguments = sums, peaks, scores, lengths, owners, *prepared.both_ways, *sizes
    steps = frames if parts == 1 else 1
    for first_step in range(0, frames, max(1, steps)):
        _sum_paths((size, 2, parts), *arguments, first_step, first_step + steps)

    # The scale of the last step is never applied, and those beyond an utterance are zero.
    utterances, lasts = torch.arange(size, device=scores.device), lengths.long()
    scales = peaks[:, 1].amax(2).nan_to_num(neginf=0.0).double()
    totals = scales.sum(1) - scales[utterances, lasts] + sums[utterances, 1, lasts, 0]

    arcs, targets = prepared.by_label
    masses = torch.full_like(scores, -torch.inf)
    grid = frames, size, prepared.column_blocks
    _posteriors(grid, masses, sums, scores, lengths, owners, targets, *arcs, *sizes)
    # Each frame's posteriors add up to 1, so no rounding builds up from frame to frame.
    return totals, masses.softmax(2).nan_to_num_(0.0)


def _parts(graphs: DeviceGraphs, utterances: int) -> int:
    """Return among how many programs each utterance's states are divided."""
    if graphs.tiles < TILES_WORTH_A_LAUNCH:
        return 1
    wanted = PROGRAMS_TO_FILL // (2 * utterances)
    return max(1, min(wanted, graphs.states // GROUPS.value, MOST_PARTS.value))


def viterbi(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """See `trellis.viterbi`."""
    scores = scores.detach().contiguous()
    size, frames, columns = scores.shape
    prepared, owners = on_device(graphs, scores)
    lengths = send(lengths.clamp(0, frames).int(), scores.device)
    bests = prepared.best_endings[owners].unsqueeze(1).repeat(1, 2, 1)
    terms, paths = (
        scores.new_zeros(size, frames + 1),
        bests.new_zeros(size, frames, dtype=torch.long),
    )
    ways = paths.new_empty(size, frames, prepared.states, dtype=torch.int32)
    arcs, numbers = prepared.by_source
    _best_paths(
        (size,),
        *(bests, ways, terms, paths, scores, lengths, owners, numbers, *arcs),
        *(frames, columns, prepared.states // GROUPS.value),
    )
    return terms.double().sum(1), paths


@triton.jit
def _tile(
    firsts: tl.tensor,
    slot: tl.tensor,
    ends: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frame: tl.tensor,
    known: tl.tensor,
    scale: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the arcs [GROUPS, SLOTS] from number `slot` of each group whose offset is at `firsts`.

    Also return each one's weight, plus its score in `frame`, plus what is `known` of its other
    end, less `scale`.
    """
    arcs = tl.load(firsts)[:, None] + slot + tl.arange(0, SLOTS)[None, :]
    real = arcs < tl.load(firsts + 1)[:, None]
    score = tl.load(frame + tl.load(labels + arcs, real, 0), real, 0.0)
    rest = tl.load(known + tl.load(ends + arcs, real, 0), real, NO_PATH) - scale
    return arcs, tl.load(weights + arcs, real, 0.0) + rest + score


@triton.jit
def _or_zero(peak: tl.tensor) -> tl.tensor:
    return tl.where(peak > NO_PATH, peak, 0.0)


@triton.jit
def _log_add(peak: tl.tensor, mass: tl.tensor, values: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Add a tile's rows to each group's running sum, which is `exp(peak) * mass`."""
    higher = tl.maximum(peak, tl.max(values, 1))
    shift = _or_zero(higher)
    return higher, mass * tl.exp(peak - shift) + tl.sum(tl.exp(values - shift[:, None]), 1)


@Kernel
def _sum_paths(
    sums: tl.tensor,
    peaks: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    owners: tl.tensor,
    offsets: tl.tensor,
    depths: tl.tensor,
    ends: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frames: int,
    columns: int,
    state_blocks: int,
    first_step: int,
    last_step: int,
) -> None:
    """Write α after the first n frames to `sums[b, 0, n]`, or β of the last n to `[b, 1, n]`.

    A program takes its part of the blocks of states, and writes their highest value to `peaks`.
    """
    b, direction = tl.program_id(0).to(tl.int64), tl.program_id(1)
    part, parts, states = tl.program_id(2), tl.num_programs(2), state_blocks * GROUPS
    length, first_block = tl.load(lengths + b), (2 * tl.load(owners + b) + direction) * state_blocks
    every_part = tl.arange(0, MOST_PARTS)
    for step in range(first_step, tl.minimum(last_step, length)):
        row = (2 * b + direction) * (frames + 1) + step
        frame = scores + (b * frames + tl.where(direction == 1, length - 1 - step, step)) * columns
        known = sums + row * states
        scale = tl.max(tl.load(peaks + row * parts + every_part, every_part < parts, NO_PATH), 0)
        highest = tl.full([GROUPS], NO_PATH, scores.dtype.element_ty)
        for block in range(part, state_blocks, parts):
            firsts = offsets + (first_block + block) * GROUPS + tl.arange(0, GROUPS)
            peak = tl.full([GROUPS], NO_PATH, scores.dtype.element_ty)
            mass = tl.full([GROUPS], 0.0, scores.dtype.element_ty)
            for slot in range(0, tl.load(depths + first_block + block), SLOTS):
                _, values = _tile(
                    firsts, slot, ends, labels, weights, frame, known, _or_zero(scale)
                )
                peak, mass = _log_add(peak, mass, values)
            total = peak + tl.log(mass)
            tl.store(known + states + block * GROUPS + tl.arange(0, GROUPS), total)
            highest = tl.maximum(highest, total)
        tl.store(peaks + (row + 1) * parts + part, tl.max(highest, 0))
        tl.debug_barrier()


@Kernel
def _posteriors(
    masses: tl.tensor,
    sums: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    owners: tl.tensor,
    targets: tl.tensor,
    offsets: tl.tensor,
    depths: tl.tensor,
    sources: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frames: int,
    columns: int,
    state_blocks: int,
) -> None:
    """For one frame and a block of columns, write the scaled log-sum of each column's paths."""
    t, b, states = tl.program_id(0), tl.program_id(1).to(tl.int64), state_blocks * GROUPS
    length = tl.load(lengths + b)
    if t < length:
        block, row = tl.load(owners + b) * tl.num_programs(2) + tl.program_id(2), b * frames + t
        alpha = sums + (2 * b * (frames + 1) + t) * states
        beta = sums + ((2 * b + 1) * (frames + 1) + length - 1 - t) * states
        firsts, frame = offsets + block * GROUPS + tl.arange(0, GROUPS), scores + row * columns
        peak = tl.full([GROUPS], NO_PATH, scores.dtype.element_ty)
        mass = tl.full([GROUPS], 0.0, scores.dtype.element_ty)
        for slot in range(0, tl.load(depths + block), SLOTS):
            arcs, values = _tile(firsts, slot, sources, labels, weights, frame, alpha, 0.0)
            reached = values > NO_PATH
            onward = tl.load(beta + tl.load(targets + arcs, reached, 0), reached, NO_PATH)
            peak, mass = _log_add(peak, mass, values + onward)
        written = tl.program_id(2) * GROUPS + tl.arange(0, GROUPS)
        tl.store(masses + row * columns + written, peak + tl.log(mass), written < columns)


@Kernel
def _best_paths(
    bests: tl.tensor,
    ways: tl.tensor,
    terms: tl.tensor,
    paths: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    owners: tl.tensor,
    numbers: tl.tensor,
    offsets: tl.tensor,
    depths: tl.tensor,
    targets: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frames: int,
    columns: int,
    state_blocks: int,
) -> None:
    """Find each state's best way on, from the last frame to the first, and then follow them.

    The two rows of `bests[b]` take turns. Of equal arcs, the first is taken. The best path's score
    is the sum of `terms[b]`, which are the scales and then what they leave of it.
    """
    b, states = tl.program_id(0).to(tl.int64), state_blocks * GROUPS
    length, first_block = tl.load(lengths + b), tl.load(owners + b) * state_blocks
    scale = tl.full([], 0.0, scores.dtype.element_ty)
    for step in range(length):
        row, known = b * frames + length - 1 - step, bests + (2 * b + step % 2) * states
        highest = tl.full([GROUPS], NO_PATH, scores.dtype.element_ty)
        for block in range(state_blocks):
            members = block * GROUPS + tl.arange(0, GROUPS)
            firsts, frame = offsets + first_block * GROUPS + members, scores + row * columns
            best = tl.full([GROUPS], NO_PATH, scores.dtype.element_ty)
            way = tl.full([GROUPS], 0, tl.int32)
            for slot in range(0, tl.load(depths + first_block + block), SLOTS):
                arcs, values = _tile(firsts, slot, targets, labels, weights, frame, known, scale)
                peak = tl.max(values, 1)
                at_peak = tl.min(tl.where(values == peak[:, None], arcs, NO_ARC), 1)
                way, best = tl.where(peak > best, at_peak, way), tl.where(peak > best, peak, best)
            tl.store(bests + (2 * b + (step + 1) % 2) * states + members, best)
            tl.store(ways + row * states + members, way)
            highest = tl.maximum(highest, best)
        tl.store(terms + b * (frames + 1) + step, scale)
        scale = _or_zero(tl.max(highest, 0))
        tl.debug_barrier()

    rest, state = tl.load(bests + (2 * b + length % 2) * states), tl.full([], 0, tl.int32)
    tl.store(terms + b * (frames + 1) + length, rest)
    for t in range(tl.where(rest > NO_PATH, length, 0)):
        arc = tl.load(ways + (b * frames + t) * states + state)
        tl.store(paths + b * frames + t, tl.load(numbers + arc))
        state = tl.load(targets + arc)
