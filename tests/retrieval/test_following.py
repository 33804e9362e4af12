"""An index of either kind follows its recordings, and forgets them wholly."""

import json
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import faiss
import numpy as np
import pytest
import soundfile
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.readers import read_speech
from sslspeech.retrieval.encoder_index import windows
from sslspeech.runtime import cache

RATE = 16000


@pytest.fixture(scope="module", params=["lattices", "encoder"])
def make(request, tmp_path_factory, plain_run):
    """Adds a corpus to an index, as the command does, and returns that index opened anew."""
    if request.param == "lattices":
        create = sslspeech.load(plain_run("multilingual")).index
    else:
        save_tiny_encoder(encoder := tmp_path_factory.mktemp("encoder"))

        def create(corpus, folder):
            return sslspeech.EncoderIndex.create(corpus, folder, str(encoder))

    return lambda corpus, folder: sslspeech.load(create(corpus, folder).folder.path)


@pytest.fixture(autouse=True)
def _small_inverted_files(monkeypatch):
    monkeypatch.setattr(windows, "MIN_ROWS", 100)


@pytest.fixture
def tapes(tmp_path, corpus):
    (tmp_path / "tapes" / "ana").mkdir(parents=True)
    for name, utterance in zip("abc", read_speech(corpus).utterances, strict=False):
        shutil.copy(utterance.audio, tmp_path / "tapes" / "ana" / f"{name}.wav")
    samples = soundfile.read(tmp_path / "tapes" / "ana" / "b.wav")[0]
    soundfile.write(tmp_path / "query.wav", samples[8000:20000], RATE)
    return tmp_path / "tapes"


def best(index, tapes, name="b"):
    """Among the hits in one utterance, since an encoder with random weights ranks poorly."""
    return next(x for x in index.search(audio=tapes.parent / "query.wav", top=50) if x.id == name)


def rows_of(index):
    return [
        shard.rows if hasattr(shard, "rows") else shard.frames.values for shard, _ in index.shards()
    ]


def test_renames_and_moves_are_followed_without_indexing_again(make, tapes, tmp_path, caplog):
    before = best(make(tapes, tmp_path / "index"), tapes)
    (tapes / "ana" / "b.wav").rename(tapes / "ana" / "story.wav")
    moved = shutil.move(tapes, tmp_path / "moved")
    index = sslspeech.load(tmp_path / "index")
    best(index, tapes)
    assert "is missing" in caplog.text
    assert index.add(moved) == 0
    (moved / "ben").mkdir()
    soundfile.write(moved / "ben" / "story.wav", soundfile.read(moved / "ana/a.wav")[0][::-1], RATE)
    assert index.add(moved) == 1
    index = sslspeech.load(tmp_path / "index")
    assert sorted(index.ids) == ["a", "ana/story", "ben/story", "c"]
    hit = best(index, tapes, "ana/story")
    assert (hit.audio, hit[2:]) == (moved / "ana/story.wav", before[2:])


def test_an_edit_anywhere_replaces_the_frames_even_after_a_move(make, tapes, tmp_path):
    frames = sum(map(len, rows_of(make(tapes, tmp_path / "index"))))
    moved = shutil.move(tapes, tmp_path / "moved")
    samples = soundfile.read(moved / "ana" / "b.wav")[0]
    samples[-3000:-2000] = 0.1
    soundfile.write(moved / "ana" / "b.wav", samples, RATE)
    index = sslspeech.load(tmp_path / "index")
    assert index.add(moved) == 1
    assert (sorted(index.ids), sum(map(len, rows_of(index)))) == (["a", "b", "c"], frames)


def test_segments_that_are_no_longer_given_go_but_another_listings_stay(make, tapes, tmp_path):
    def listing(name, *spans):
        rows = "".join(f"{name}{a},tapes/ana/b.wav,{a},{b}\n" for a, b in spans)
        (tmp_path / f"{name}.csv").write_text(f"id,audio,start,end\n{rows}")
        return tmp_path / f"{name}.csv"

    make(listing("x", (0, 0.2), (0.2, 0.4)), tmp_path / "index")
    make(listing("y", (0.4, 1.6)), tmp_path / "index")
    index = make(listing("x", (0, 0.2)), tmp_path / "index")
    assert sorted(index.ids) == ["x0", "y0.4"]
    hit = best(index, tapes, "y0.4")
    origin = 0.4 if isinstance(index, sslspeech.Index) else 0
    assert 0.4 <= hit.recording_start < hit.recording_end <= 1.6
    assert hit.recording_start == pytest.approx(origin + hit.start)


def test_a_deleted_recording_is_named_and_stays_until_forgotten(make, tapes, tmp_path, caplog):
    make(tapes, tmp_path / "index")
    (tapes / "ana" / "b.wav").unlink()
    assert "b" in make(tapes, tmp_path / "index").ids
    assert f"is missing: {tapes / 'ana' / 'b.wav'}" in caplog.text
    query = ["--audio", str(tmp_path / "query.wav"), "--textgrids", str(tmp_path / "hits")]
    main(["search", str(tmp_path / "index"), *query])
    assert {path.stem for path in (tmp_path / "hits").glob("*.TextGrid")} <= {"a", "c"}


def test_nothing_of_a_forgotten_recording_is_left(make, tapes, tmp_path):
    index = make(tapes, tmp_path / "index")
    ((shard, entries),) = index.shards()
    part = shard.part([[entry.id for entry in entries].index("b")])
    own = np.array(part.rows if hasattr(part, "rows") else part.frames.values)
    others = [x for x in index.search(audio=tmp_path / "query.wav", top=50) if x.id != "b"]
    digest = cache.file_digest(tapes / "ana" / "b.wav")
    with pytest.raises(InputError, match="no utterance or recording 'z'"):
        index.forget("b", "z")
    main(["forget", str(tmp_path / "index"), str(tapes / "ana" / "b.wav")])

    stored = b"".join(x.read_bytes() for x in (tmp_path / "index").rglob("*") if x.is_file())
    assert b"b.wav" not in stored
    assert not any(row.tobytes() in stored for row in own[30:60])
    assert not any(digest[2:34] in entry.path.name for entry in cache.entries())
    index = sslspeech.load(tmp_path / "index")
    hits = index.search(audio=tmp_path / "query.wav", top=50)
    assert hits[0][:4] == others[0][:4]
    if isinstance(index, sslspeech.EncoderIndex):
        (kept,) = rows_of(index)
        assert {x.tobytes() for x in index.embedding.cohort} <= {x.tobytes() for x in kept}
        (inverted,) = (tmp_path / "index").glob("*.faiss")
        assert faiss.read_index(str(inverted)).ntotal == -(-len(kept) // windows.HOP)
    assert index.forget("a", "c") == ["a", "c"]
    assert sslspeech.load(tmp_path / "index").search(audio=tmp_path / "query.wav") == []
    assert best(make(tapes, tmp_path / "index"), tapes).score > -np.inf


def test_an_index_opens_where_faiss_cannot_map_or_name_its_files(
    make, tapes, tmp_path, monkeypatch
):
    hit = best(make(tapes, tmp_path / "índice"), tapes)
    read_index = faiss.read_index

    def as_on_windows(source, *flags):
        if isinstance(source, str):
            raise RuntimeError("could not open it")
        return read_index(source, *flags)

    monkeypatch.setattr(faiss, "read_index", as_on_windows)
    assert best(sslspeech.load(tmp_path / "índice"), tapes) == hit
    assert json.loads((tmp_path / "índice" / "index.json").read_text())["format_version"] == 4


@pytest.mark.slow
def test_an_interrupted_forget_is_finished_by_the_next(make, tapes, tmp_path, monkeypatch):
    work = tmp_path / "work"
    monkeypatch.setenv("SSLSPEECH_CACHE", str(work / "cache"))
    (tapes / "ana" / "b.txt").write_text("secret")
    make(tapes, work / "index")
    entries = cache.entry_path("features", cache.file_digest(tapes / "ana" / "b.wav"))
    cache.write(entries, b"features")
    shutil.copytree(work, tmp_path / "before")

    def stopping(change):
        def stop_or_change(path, *arguments, **options):
            if path.exists() and next(changes) == last:
                raise KeyboardInterrupt
            return change(path, *arguments, **options)

        return stop_or_change

    last = -1
    while True:
        last += 1
        shutil.rmtree(work)
        shutil.copytree(tmp_path / "before", work)
        changes = count()
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            for name in ("replace", "unlink"):
                patch.setattr(Path, name, stopping(getattr(Path, name)))
            sslspeech.load(work / "index").forget("b")
            break
        assert sslspeech.load(work / "index").forget("b") == ["b"]
        assert sslspeech.load(work / "index").ids == ["a", "c"]
        files = [x.read_bytes() for x in (work / "index").iterdir() if x.is_file()]
        assert not any(b"secret" in content or b"b.wav" in content for content in files)
        assert not list(entries.parent.glob(f"{entries.name}*"))
    assert last > 4
