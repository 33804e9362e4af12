"""Batches that are sized by a GPU's memory, and halved when that runs out."""

import logging
from collections.abc import Callable
from copy import copy

import torch

from sslspeech.features.batches import FeatureSet, SpeechBatch

log = logging.getLogger(__name__)

# A padded frame takes about half of this in Baum-Welch, for its scores, sums and posteriors.
BYTES_PER_FRAME = 96_000
MOST_FRAMES = 1 << 18  # Over 500 utterances of usual length, which is enough for any device.

_limits: dict[torch.device, int] = {}


def frame_limit(device: torch.device) -> int:
    """Return how many padded frames a batch on this GPU may hold."""
    if device not in _limits:
        memory = torch.cuda.get_device_properties(device).total_memory
        _limits[device] = min(MOST_FRAMES, memory // BYTES_PER_FRAME)
    return _limits[device]


def filling(features: FeatureSet, device: torch.device) -> FeatureSet:
    """Return this rank's share of the speech, with its batches joined as far as the device allows.

    The share itself stays that of the small batches, so ranks on different GPUs still agree on it.
    """
    share = features.share()
    if device.type == "cpu":
        return share
    joined = copy(share)
    joined.groups = []
    for group in share.groups:
        size = len(group) + (len(joined.groups[-1]) if joined.groups else 0)
        if joined.groups and size * features.lengths[group[-1].id] <= frame_limit(device):
            joined.groups[-1] += group
        else:
            joined.groups.append(list(group))
    return joined


def within_memory(
    work: Callable[[SpeechBatch], object], batch: SpeechBatch, device: torch.device
) -> None:
    """Call `work` on the batch or, if the device runs out of memory, on its halves in turn.

    Later batches are smaller too. `work` must have changed no sum by the time that it fails.
    """
    try:
        work(batch)
        return
    except torch.cuda.OutOfMemoryError:
        if len(batch.lengths) == 1:
            raise
    # Only here has the error let go of the tensors of the failed attempt.
    frames = batch.frames.shape[0] * batch.frames.shape[1]
    if frames // 2 < frame_limit(device):
        _limits[device] = frames // 2
        log.info("%s ran out of memory, so its batches now hold %d frames", device, frames // 2)
    for half in batch.split((len(batch.lengths) + 1) // 2):
        within_memory(work, half, device)
