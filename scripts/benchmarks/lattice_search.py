"""Spoken queries in four hours of Mboshi, through a lattice index.

The tokenizer is $SSLSPEECH_MODEL if that is set; otherwise units are first trained on the corpus.
"""

import os
import subprocess
import sys
import tempfile
import time
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch

import sslspeech
from benchmarks.search import median_query_seconds, write_queries
from sslspeech.data.corpora.named import locate
from sslspeech.data.readers import read_speech

TRAINING_SHARE = 10  # One in so many utterances.


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    corpus = read_speech(locate("mboshi"))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        model = sslspeech.load(os.environ.get("SSLSPEECH_MODEL") or _train(corpus, folder))
        started = time.perf_counter()
        index = model.to(device).index(corpus.path, folder / "index")
        indexing, hours = time.perf_counter() - started, index.seconds / 3600
        size = sum(path.stat().st_size for path in (folder / "index").glob("shard-*"))
        queries = list(write_queries(corpus, folder, 3 * repeats))
        ours = median_query_seconds(index.search, queries)
        shards = sslspeech.Index.open(folder / "index").shards()
        for copy in range(1, 10):
            for shard, entries in shards:
                index.take(deepcopy(shard), [x._replace(id=f"{x.id} {copy}") for x in entries])
        tenfold = median_query_seconds(index.search, queries)
    return {
        "seconds": round(ours, 4),
        "speedup": {},
        "hours": round(hours, 2),
        "indexing_seconds_per_hour": round(indexing / hours, 1),
        "megabytes_per_hour": round(size / 1e6 / hours, 1),
        "seconds_with_ten_copies": round(tenfold, 4),
    }


def _train(corpus: Any, folder: Path) -> Path:
    rows = (f'"{u.audio}",{u.speaker}\n' for u in corpus.utterances[::TRAINING_SHARE])
    (folder / "part.csv").write_text("audio,speaker\n" + "".join(rows), "utf-8")
    settings = [
        f"data.path={folder / 'part.csv'}",
        "model.context=1",
        f"output_dir={folder / 'run'}",
    ]
    subprocess.run(
        [sys.executable, "-m", "sslspeech", "train", "+experiment=units", *settings], check=True
    )
    return folder / "run"
