"""Spoken queries in four hours of Mboshi, through an index and by a DTW scan.

The tokenizer is $SSLSPEECH_MODEL if that is set; otherwise units are first trained on the corpus.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import soundfile
import torch

import sslspeech
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.readers import read_speech
from sslspeech.retrieval.paper.scan import Scan, scan_frames

QUERY_SECONDS, RATE = 0.7, 16000
TRAINING_SHARE = 10  # One in so many utterances.


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    corpus = read_speech(locate("mboshi"))
    with tempfile.TemporaryDirectory() as scratch:
        folder, queries = Path(scratch), list[Path]()
        model = sslspeech.load(os.environ.get("SSLSPEECH_MODEL") or _train(corpus, folder))
        started = time.perf_counter()
        index = model.to(device).index(corpus.path, folder / "index")
        indexing, hours = time.perf_counter() - started, index.seconds / 3600
        size = sum(path.stat().st_size for path in (folder / "index").glob("shard-*"))
        for utterance in corpus.utterances[:: len(corpus.utterances) // (3 * repeats)]:
            start = max(0, audio_info(utterance.audio)[1] - QUERY_SECONDS) / 2
            queries.append(folder / f"query{len(queries)}.wav")
            soundfile.write(
                queries[-1],
                read_audio(utterance.audio, RATE, None, start, start + QUERY_SECONDS).numpy(),
                RATE,
            )

        scan, ours = Scan(scan_frames(corpus).items()), _median(index.search, queries)
        theirs = _median(lambda path: scan(*scan_frames(read_speech(path)).values()), queries)
        shards = list(sslspeech.Index.open(folder / "index").folder.shards())  # type: ignore[union-attr]
        for copy in range(1, 10):
            for shard, entries in shards:
                index.take(deepcopy(shard), [x._replace(id=f"{x.id} {copy}") for x in entries])
        tenfold = _median(index.search, queries)
    return {
        "seconds": round(ours, 4),
        "speedup": {"dtw": round(theirs / ours, 1)},
        "hours": round(hours, 2),
        "indexing_seconds_per_hour": round(indexing / hours, 1),
        "megabytes_per_hour": round(size / 1e6 / hours, 1),
        "seconds_with_ten_copies": round(tenfold, 4),
    }


def _median(search: Callable[[Path], object], queries: list[Path]) -> float:
    """From the query's file to its hits. One that holds no speech is not timed."""
    times = []
    for query in queries:
        started = time.perf_counter()
        try:
            search(query)
        except sslspeech.InputError:
            continue
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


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
