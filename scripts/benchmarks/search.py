"""Spoken queries in four hours of Mboshi, through the encoder index and by a scan of its frames."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

import sslspeech
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpus import Corpus
from sslspeech.data.readers import read_speech
from sslspeech.retrieval import dtw
from sslspeech.retrieval.encoder_index.shards import FrameShard
from sslspeech.runtime.threads import map_threads, one_blas_thread

QUERY_SECONDS, RATE, TOP = 0.7, 16000, 10
PEAK_MEMORY = (
    "import sys; from sslspeech.cli.main import main; main(sys.argv[1:]); "
    "print(next(x.split()[1] for x in open('/proc/self/status') if x.startswith('VmHWM')))"
)


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    """Both are timed from the query's file, so both encode it. The scan's frames are in memory."""
    corpus = read_speech(locate("mboshi"))
    with tempfile.TemporaryDirectory() as scratch:
        folder, queries = Path(scratch) / "index", write_queries(corpus, Path(scratch), 6 * repeats)
        index = sslspeech.EncoderIndex.create(corpus.path, folder, device=device)

        def rows_of(path: Path) -> np.ndarray:
            return index.embedding.of_cut(read_speech(path).utterances[0])

        shards = [x for x, _ in index.folder.read_files(FrameShard.read, 0)] if index.folder else []
        blocks = [(shard.rows.T.copy(), shard.offsets) for shard in shards]

        @one_blas_thread()
        def scan(path: Path) -> object:
            query = rows_of(path)
            return map_threads(lambda block: dtw.best_in_each(query, *block), blocks)

        ours, theirs = (
            median_query_seconds(index.search, queries),
            median_query_seconds(scan, queries),
        )
        kept = [
            len({*index.ranked("", rows, TOP)} & {*index.ranked("", rows, TOP, None)}) / TOP
            for rows in map(rows_of, queries)
        ]
        started = time.perf_counter()
        command = [sys.executable, "-c", PEAK_MEMORY, "search", folder, "--audio", queries[0]]
        printed = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
        size = sum(path.stat().st_size for path in folder.glob("shard-*"))
        return {
            "command_seconds": round(time.perf_counter() - started, 1),
            "command_megabytes": int(printed.split()[-1]) // 1024,
            "seconds": round(ours, 4),
            "seconds_to_encode_the_query": round(median_query_seconds(rows_of, queries), 4),
            "speedup": {"dtw": round(theirs / ours, 1)},
            "share_of_exact_top_ten": round(statistics.fmean(kept), 3),
            "hours": round(index.seconds / 3600, 2),
            "megabytes_per_hour": round(size / 1e6 / (index.seconds / 3600), 1),
        }


def write_queries(corpus: Corpus, folder: Path, count: int) -> list[Path]:
    """The middles of about so many utterances."""
    paths = list[Path]()
    for utterance in corpus.utterances[:: len(corpus.utterances) // count]:
        start = max(0, audio_info(utterance.audio)[1] - QUERY_SECONDS) / 2
        samples = read_audio(utterance.audio, RATE, None, start, start + QUERY_SECONDS)
        paths.append(folder / f"query{len(paths)}.wav")
        soundfile.write(paths[-1], samples.numpy(), RATE)
    return paths


def median_query_seconds(search: Callable[[Path], object], queries: list[Path]) -> float:
    """From the query's file to its hits. One that is refused is not timed."""
    times = []
    for query in queries:
        started = time.perf_counter()
        with suppress(sslspeech.InputError):
            search(query)
            times.append(time.perf_counter() - started)
    return statistics.median(times[1:])
