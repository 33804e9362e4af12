"""Spoken queries through the encoder index and by a scan of its frames, in 4 and in 40 hours.

The four hours are Mboshi. The rest are copies of it at other speeds, with noise, each encoded anew.
That takes most of an hour on two cores, so the indexes are kept in the cache folder.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly

import sslspeech
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpus import Corpus
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.detection import average_precision
from sslspeech.retrieval import dtw
from sslspeech.retrieval.encoder_index.model import EncoderIndex
from sslspeech.runtime.cache import cache_folder
from sslspeech.runtime.threads import map_threads, one_blas_thread

RATE = 16000
RANKED = 1000  # Hits that count toward the index's MAP. The scan ranks every utterance.
LENGTHS = (102, 97, 105, 94, 108, 91, 111, 88, 114)  # Of the copies, in percent.
DECIBELS_OVER_NOISE = (15, 30)
QUERY_PHONES, QUERY_SECONDS, QUERY_UTTERANCES = 8, (0.45, 0.95), (4, 30)
PEAK_MEMORY = (
    "import sys; from sslspeech.cli.main import main; main(sys.argv[1:]); "
    "print(next(x.split()[1] for x in open('/proc/self/status') if x.startswith('VmHWM')))"
)

# By a query's file: the utterance that it was cut from, and all those that have its phones.
Queries = dict[Path, tuple[str, set[str]]]


def run(repeats: int, device: torch.device, hours: int = 40) -> dict[str, Any]:
    """`speedup` is in the larger archive, and from the query's file, so both sides encode it."""
    corpus, kept = read_speech(locate("mboshi")), cache_folder() / "benchmarks"
    folders = [kept / "search-4", kept / f"search-{hours}"]
    EncoderIndex.create(corpus.path, folders[0], device=device)
    if not folders[1].exists():
        shutil.copytree(folders[0], folders[1])
    for length in LENGTHS[: hours // 4 - 1]:
        _add_copy(EncoderIndex.open(folders[1]).to(device), corpus, length)
    with tempfile.TemporaryDirectory() as scratch:
        queries = write_queries(corpus, Path(scratch), 15 * repeats)
        sizes = [_measure(folder, queries, device) for folder in dict.fromkeys(folders)]
    return {**sizes[-1], "smaller": sizes[:-1]}


def _add_copy(index: EncoderIndex, corpus: Corpus, length: int) -> None:
    known, random = set(index.ids), np.random.default_rng(length)
    missing = [u for u in corpus.utterances if f"{u.id}@{length}" not in known]
    with tempfile.TemporaryDirectory() as scratch:
        for utterance in missing:
            samples = resample_poly(read_audio(utterance.audio, RATE).numpy(), length, 100)
            level = samples.std() * 10 ** (-random.uniform(*DECIBELS_OVER_NOISE) / 20)
            noisy = (samples + random.normal(0, level, len(samples))).clip(-1, 1)
            soundfile.write(Path(scratch) / f"{utterance.id}@{length}.wav", noisy, RATE)
        if missing:
            index.add(scratch)


def _measure(folder: Path, queries: Queries, device: torch.device) -> dict[str, Any]:
    index = EncoderIndex.open(folder).to(device)
    shards = index.shards()
    blocks = [(shard.rows.T.copy(), shard.offsets) for shard, _ in shards]
    ids = np.array([place.id for _, places in shards for place in places])

    def rows_of(path: Path) -> np.ndarray:
        return index.embedding.of_cut(read_speech(path).utterances[0])

    @one_blas_thread()
    def scan(path: Path) -> list[str]:
        query = rows_of(path)
        scores = np.concatenate(map_threads(lambda x: dtw.best_in_each(query, *x), blocks))
        return list(ids[np.argsort(-scores)])

    def mean_precision(search: Callable[[Path], list[str]]) -> float:
        """Copies count as their originals do. The query's own utterance is left out."""
        found = []
        for path, (source, holders) in queries.items():
            others = holders - {source}
            relevant = {x for x in ids if x.partition("@")[0] in others}
            ranked = [x for x in search(path) if x.partition("@")[0] != source]
            found.append(average_precision(ranked, relevant))
        return round(statistics.fmean(found), 2)

    timed = list(queries)[::5]
    ours, theirs, encoding = (median_query_seconds(x, timed) for x in (index.search, scan, rows_of))
    started, hours = time.perf_counter(), index.seconds / 3600
    command = [sys.executable, "-c", PEAK_MEMORY, "search", folder, "--audio", timed[0]]
    printed = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
    size = sum(path.stat().st_size for path in folder.glob("shard-*"))
    return {
        "hours": round(hours, 1),
        "command_seconds": round(time.perf_counter() - started, 1),
        "command_megabytes": int(printed.split()[-1]) // 1024,
        "megabytes_per_hour": round(size / 1e6 / hours, 1),
        "seconds": round(ours, 4),
        "seconds_to_encode_the_query": round(encoding, 4),
        "speedup": {"dtw": round(theirs / ours, 1)},
        "speedup_after_encoding": round((theirs - encoding) / (ours - encoding), 1),
        "map": mean_precision(lambda path: [x.id for x in index.search(path, top=RANKED)]),
        "map_of_the_scan": mean_precision(scan),
    }


def write_queries(corpus: Corpus, folder: Path, count: int) -> Queries:
    """Random runs of the corpus's timed phones, which a few other utterances have too."""
    spelled = {
        u.id: " ".join(["", *(x.label or "" for x in u.phones), ""]) for u in corpus.utterances
    }
    random, queries = np.random.default_rng(0), Queries()
    for utterance in map(corpus.utterances.__getitem__, random.permutation(len(spelled))):
        first = random.integers(max(1, len(utterance.phones) - QUERY_PHONES))
        phones = utterance.phones[first : first + QUERY_PHONES]
        run = " ".join(["", *(x.label or "" for x in phones), ""])
        holders = {name for name, own in spelled.items() if run in own}
        start, end = phones[0].start, phones[-1].end
        if (
            QUERY_SECONDS[0] <= end - start <= QUERY_SECONDS[1]
            and QUERY_UTTERANCES[0] <= len(holders) <= QUERY_UTTERANCES[1]
        ):
            path = folder / f"query{len(queries)}.wav"
            soundfile.write(path, read_audio(utterance.audio, RATE, None, start, end).numpy(), RATE)
            queries[path] = utterance.id, holders
        if len(queries) == count:
            break
    return queries


def median_query_seconds(search: Callable[[Path], object], queries: Sequence[Path]) -> float:
    """From the query's file to its hits. One that is refused is not timed."""
    times = []
    for query in queries:
        started = time.perf_counter()
        with suppress(sslspeech.InputError):
            search(query)
            times.append(time.perf_counter() - started)
    return statistics.median(times[1:])
