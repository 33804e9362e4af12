"""Time sslspeech and its peers in one run, on equal work and threads.

    python scripts/benchmark.py em

The last line of output is JSON.
"""

import argparse
import importlib
import json
import time

import torch
from benchmarks import measuring
from threadpoolctl import threadpool_limits

from sslspeech import InputError
from sslspeech.runtime.devices import choose_device

CPU_ONLY = ("selection", "topics", "feeding", "large_encoder")
BENCHMARKS = (
    "em",
    "baum_welch",
    "sequence_loss",
    "hmm_module",
    "fine_tune",
    "launches",
    "feeding",
    "encoder",
    "large_encoder",
    "selection",
    "topics",
    "search",
    "lattice_search",
    "memory",
)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time sslspeech beside its peers.")
    parser.add_argument("name", choices=BENCHMARKS)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=7, help="timings to take the median of")
    parser.add_argument("--device", default="cpu", help="of sslspeech; its peers use the CPU")
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="for one thread of a busy machine",
    )
    arguments = parser.parse_args()
    if arguments.cpu_time:
        measuring.clock = time.process_time
    try:
        device = choose_device(arguments.device)
    except InputError as error:
        parser.error(str(error))
    if device.type != "cpu" and arguments.name in CPU_ONLY:
        parser.error(f"{arguments.name} does no work on a GPU")

    benchmark = importlib.import_module(f"benchmarks.{arguments.name}")
    torch.set_num_threads(arguments.threads)
    with threadpool_limits(arguments.threads):
        result = benchmark.run(arguments.repeats, device)
    print(json.dumps({**result, "threads": arguments.threads, "device": str(device)}))


if __name__ == "__main__":
    main()
