"""Time sslspeech and its peers in one run, on equal work and threads.

    python scripts/benchmark.py em

The last line of output is JSON.
"""

import argparse
import importlib
import json

import torch
from threadpoolctl import threadpool_limits

BENCHMARKS = ("em", "baum_welch", "selection", "topics", "search")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time sslspeech beside its peers.")
    parser.add_argument("name", choices=BENCHMARKS)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=7, help="timings to take the median of")
    arguments = parser.parse_args()

    benchmark = importlib.import_module(f"benchmarks.{arguments.name}")
    torch.set_num_threads(arguments.threads)
    with threadpool_limits(arguments.threads):
        result = benchmark.run(arguments.repeats)
    print(json.dumps({**result, "threads": arguments.threads}))


if __name__ == "__main__":
    main()
