"""Whether processes on several devices can exchange what the ranks of a run do."""

import tempfile
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed, multiprocessing

PATIENCE = timedelta(minutes=2)


def exchange_fault(devices: Sequence[torch.device]) -> str:
    """What goes wrong with a process on each device, by NCCL or else gloo; empty if nothing."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            multiprocessing.spawn(_exchange, (devices, Path(folder, "meeting")), len(devices))
        except (
            multiprocessing.ProcessRaisedException,
            multiprocessing.ProcessExitedException,
        ) as error:
            return str(error).strip().rpartition("\n")[2]
    return ""


def _exchange(rank: int, devices: Sequence[torch.device], meeting: Path) -> None:
    device, size = devices[rank], len(devices)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, meeting.as_uri(), PATIENCE, size, rank)
    total, gathered = (
        torch.full((1 << 20,), rank + 1.0, dtype=torch.float64, device=device),
        [0] * size,
    )
    distributed.all_reduce(total)
    distributed.all_gather_object(gathered, rank)
    distributed.destroy_process_group()
    if gathered != list(range(size)) or (total != size * (size + 1) / 2).any():
        raise RuntimeError(f"{backend} delivered wrong values")
