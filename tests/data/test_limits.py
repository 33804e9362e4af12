"""Each limit in docs/data.md is refused before the work begins, in a process with little memory."""

import gzip
import json
import os
import resource
import struct
import sys
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
from running import ROOT, command, run_experiment

import sslspeech
from sslspeech.data.audio import read_audio
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.tables.reader import read_table
from sslspeech.fsa.graphs.phone_graph import Lang

pytestmark = pytest.mark.slow

SPARE_BYTES = 1 << 30


def silence(path, seconds, rate=8000):
    """A sparse file, which takes no room."""
    soundfile.write(path, np.zeros(1), rate)
    header, size = bytearray(path.read_bytes()[:44]), 2 * rate * seconds
    struct.pack_into("<I", header, 4, size + 36)
    struct.pack_into("<I", header, 40, size)
    with path.open("wb") as stream:
        stream.write(header)
        stream.truncate(44 + size)
    return path


def text(folder, _):
    with (folder / "big.csv").open("wb") as stream:
        stream.truncate(3 << 30)
    read_table(folder / "big.csv")


def gzipped(folder, _):
    (folder / "lm.gz").write_bytes(gzip.compress(bytes(1 << 24)) * 200)
    sslspeech.read_arpa(folder / "lm.gz")


def workbook(folder, _):
    with zipfile.ZipFile(folder / "big.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "")
        archive.infolist()[0].file_size = 3 << 30
    read_table(folder / "big.xlsx")


def array(folder, _):
    np.lib.format.open_memmap(folder / "big.npy", "w+", np.float32, (1 << 25, 40))
    read_table(folder / "big.npy")


def recording(folder, _):
    read_audio(silence(folder / "day.wav", 24 * 3600), 16000)


def training_utterance(folder, _):
    (folder / "corpus").mkdir()
    np.save(folder / "corpus" / "a.npy", np.random.default_rng(0).normal(size=(12_500, 3)))
    (folder / "corpus" / "a.txt").write_text("a b")
    run_experiment(folder / "run", "recognize", f"data.path={folder / 'corpus'}")


def phones(*_):
    Lang.for_training(Lexicon.of_phones(names := set(map(str, range(1001)))), names)


def units(folder, _):
    run_experiment(folder / "run", "units", "units.count=100000")


def spoken_query(folder, model):
    sslspeech.Index(sslspeech.load(model)).search(silence(folder / "hour.wav", 3600))


def written_query(_, model):
    sslspeech.Index(sslspeech.load(model)).search(phones="a" * 10**7)


def covariances(*_):
    model = sslspeech.SemiSupervisedGMM(n_components=1, covariance_type="full")
    model.fit(np.random.default_rng(0).normal(size=(20, 20_000)), np.arange(20) % 2)


def ngram_order(folder, _):
    run_experiment(folder / "run", "recognize", "decoding.lm_order=1000")


LIMITS = {
    **dict.fromkeys((text, gzipped, workbook, array), "2 GiB"),
    recording: "6 hours",
    training_utterance: "120 s",
    phones: "1000",
    units: "1000",
    spoken_query: "15 s",
    written_query: "200 phones",
    covariances: "covariances",
    ngram_order: "order",
}


def refusals(folder, model):
    held = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (held + SPARE_BYTES, held + SPARE_BYTES))
    for attempt in LIMITS:
        try:
            attempt(folder, model)
        except Exception as error:
            yield attempt.__name__, f"{type(error).__name__}: {error}"


@pytest.fixture(scope="module")
def errors(tmp_path_factory, plain_run):
    if sys.platform != "linux":
        pytest.skip("caps memory as Linux does")
    with patch.dict(os.environ, PYTHONPATH=str(ROOT / "tests" / "support")):
        done = command(__file__, tmp_path_factory.mktemp("limits"), plain_run("stages"), cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("attempt", LIMITS, ids=lambda attempt: attempt.__name__)
def test_a_limit_is_refused_by_name(attempt, errors):
    assert errors[attempt.__name__].startswith("InputError")
    assert LIMITS[attempt] in errors[attempt.__name__]


if __name__ == "__main__":
    print(json.dumps(dict(refusals(*map(Path, sys.argv[1:])))))
