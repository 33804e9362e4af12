"""The cache is checked when read, bounded, named by content, and never the cause of a loss."""

import os
import shutil

import av
import numpy as np
import pytest
import soundfile

from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.audio import read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.features.extraction import static_features
from sslspeech.features.mfcc import MFCC
from sslspeech.runtime import cache

NOISE = np.random.default_rng(0).normal(0, 0.1, 32000).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def features(path):
    return static_features(Utterance("a", path, "a"), MFCC())


def test_features_survive_a_move_and_are_remade_after_damage_or_an_edit(tmp_path, caplog):
    soundfile.write(tmp_path / "a.wav", NOISE, 16000)
    first = features(tmp_path / "a.wav")
    moved = shutil.move(tmp_path / "a.wav", tmp_path / "b.wav")
    assert features(moved).equal(first)
    (entry,) = cache.entries()
    with entry.path.open("r+b") as stream:
        stream.seek(4096)
        stream.write(bytes(4096))
    assert features(moved).equal(first)
    assert "damaged entries" in caplog.text
    times = moved.stat().st_atime_ns, moved.stat().st_mtime_ns
    soundfile.write(moved, NOISE[::-1], 16000)
    os.utime(moved, ns=times)
    assert not features(moved).equal(first)


def test_the_longest_unused_entries_go_and_no_other_file_does(folder, monkeypatch, capsys):
    monkeypatch.setenv(cache.LIMIT_VARIABLE, "1e-5")
    own = folder / "features" / "my notes.txt"
    own.parent.mkdir(parents=True)
    own.write_text("x" * 20000)
    paths = [cache.entry_path("features", f"{number:x}" * 64, ".npy") for number in range(8)]
    for number, path in enumerate(paths):
        cache.write(path, bytes(2000))
        os.utime(path, (number, number))
        assert cache.read(paths[0]) is not None
        assert sum(entry.size for entry in cache.entries()) <= 10000
    assert {entry.path for entry in cache.entries()} == {paths[0], *paths[5:]}
    main(["cache", "--clear"])
    assert f"place: {folder}\nsize: 0.0 MB in 0 files" in capsys.readouterr().out
    assert own.exists()
    monkeypatch.setenv(cache.LIMIT_VARIABLE, "lots")
    with pytest.raises(InputError, match="number of gigabytes"):
        cache.size_limit()


def test_a_container_is_read_whatever_state_the_cache_is_in(tmp_path, folder, monkeypatch, caplog):
    with av.open(str(path := tmp_path / "a.m4a"), "w") as output:
        stream = output.add_stream("aac", rate=16000, layout="mono")
        frame = av.AudioFrame.from_ndarray(NOISE[None], format="fltp", layout="mono")
        frame.sample_rate = 16000
        output.mux([*stream.encode(frame), *stream.encode(None)])
    samples = read_audio(path, 16000)
    (copy,) = folder.glob("decoded/*/*.flac")
    copy.write_bytes(copy.read_bytes()[:5000])
    assert read_audio(path, 16000).equal(samples)
    monkeypatch.setenv("SSLSPEECH_CACHE", str(path / "cache"))
    assert read_audio(path, 16000).equal(samples)
    assert f"cannot write in the cache {path / 'cache'}" in caplog.text
    with pytest.raises(InputError, match="cannot write in the cache"):
        cache.keep_input(b"RIFF")
