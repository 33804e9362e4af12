"""Times k2's forward-backward on saved work. It is a script, because k2 may need another torch."""

import sys
import time

import k2
import numpy as np
import torch

BATCH = 2


def main(path: str, threads: str) -> None:
    torch.set_num_threads(int(threads))
    work = np.load(path)
    matrix = np.vstack([work["starts"], work["transitions"]])
    lines = []
    for source, row in enumerate(matrix):
        lines += [
            f"{source} {state + 1} {state} {np.log(row[state])}" for state in np.flatnonzero(row)
        ]
        lines.append(f"{source} {len(matrix)} -1 0")
    graph = k2.Fsa.from_str("\n".join([*lines, str(len(matrix))]))
    graphs, batches = (
        k2.create_fsa_vec([graph] * BATCH),
        torch.from_numpy(work["scores"]).split(BATCH),
    )
    segments = torch.tensor([[b, 0, batches[0].shape[1]] for b in range(BATCH)], dtype=torch.int32)

    start = time.perf_counter()
    for scores in batches:
        dense = k2.DenseFsaVec(scores.clone().requires_grad_(), segments)
        lattices = k2.intersect_dense(graphs, dense, output_beam=10.0)
        lattices.get_tot_scores(use_double_scores=True, log_semiring=True).sum().backward()
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
