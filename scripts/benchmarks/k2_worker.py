"""Sums over graphs in k2, with their gradient, once for each line of its input.

It is a script, because k2 may need another torch. `k2_peer.py` starts it.
"""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import k2
import numpy as np
import torch

OUTPUT_BEAM = 10.0  # As icefall's MMI has it.


def tensor(content: bytes, kind: str, shape: tuple[int, ...]) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(content, kind).reshape(shape).copy())


def vector(graphs: list[Any], device: torch.device) -> Any:
    fsas = [k2.arc_sort(k2.Fsa(tensor(*arcs))) for arcs in graphs]
    return k2.create_fsa_vec(fsas).to(device)


def main(path: str, threads: str, device_name: str) -> None:
    torch.set_num_threads(int(threads))
    device, batches = torch.device(device_name), []
    for scores, lengths, terms in pickle.loads(Path(path).read_bytes()):
        order = np.argsort(-np.array(lengths), kind="stable")  # k2 wants the longest first.
        segments = torch.tensor([[b, 0, lengths[b]] for b in order], dtype=torch.int32)
        vectors = [(sign, vector([graphs[b] for b in order], device)) for sign, graphs in terms]
        batches.append((tensor(*scores).to(device), segments, vectors))
    for _ in sys.stdin:
        started, total = (time.perf_counter(), time.process_time()), 0.0
        for scores, segments, vectors in batches:
            dense = k2.DenseFsaVec(scores.clone().requires_grad_(), segments)
            lattices = ((sign, k2.intersect_dense(x, dense, OUTPUT_BEAM)) for sign, x in vectors)
            loss: Any = sum(sign * x.get_tot_scores(True, True).sum() for sign, x in lattices)
            loss.backward()
            total += loss.item()
        print(time.perf_counter() - started[0], time.process_time() - started[1], total, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
