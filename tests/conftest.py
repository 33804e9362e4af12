import logging
import os
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    return request.param


@pytest.fixture(params=["diag", "full", "tied", "tied_diag"])
def covariance(request):
    return request.param


@pytest.fixture(scope="session")
def corpus_folder():
    """Finds a corpus under $SSLSPEECH_DATA, or skips the test."""

    def find(name):
        root = os.environ.get("SSLSPEECH_DATA")
        if not root or not (Path(root) / name).exists():
            pytest.skip(f"needs {name} under $SSLSPEECH_DATA")
        return (Path(root) / name).resolve()

    return find


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSLSPEECH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _small_phone_network():
    """The network of `align auto`, which indexes use too, learns for seconds and not minutes."""
    from sslspeech.alignment.auto import network

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "PHRASES", 150)
        patch.setattr(network, "STEPS", 80)
        yield


@pytest.fixture(autouse=True)
def _log_reaches_caplog():
    logger = logging.getLogger("sslspeech")
    logger.handlers, logger.propagate = [], True


@pytest.fixture(params=["builtin", "k2"], scope="session")
def engine(request):
    from sslspeech.fsa.engines.choice import choose_engine

    if request.param == "k2":
        pytest.importorskip("k2", reason="needs k2: make test-k2")
    chosen = choose_engine(request.param, torch.device("cpu"))
    yield chosen
    assert not chosen.fallbacks, "a test that expects a search to find nothing needs its own engine"


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    from small_runs import small_corpus

    return small_corpus(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="session")
def plain_run(tmp_path_factory, corpus):
    """The folder of one of `small_runs`, unbroken and in one process. Batches are small too."""
    from small_runs import run_small, small_batches

    @cache
    def folder_of(name):
        folder = tmp_path_factory.mktemp("plain")
        with small_batches():
            run_small(name, corpus, folder)
        return folder

    return folder_of


@pytest.fixture
def topics_run(unbroken_topics, monkeypatch):
    """The arguments of a run on a tiny Whisper encoder, and the folder of an unbroken one.

    Both use one cache, from which no other test removes anything: a clip that is encoded again, in
    another batch, is rounded otherwise.
    """
    monkeypatch.setenv("SSLSPEECH_CACHE", str(unbroken_topics[1].with_name("cache")))
    return unbroken_topics


@pytest.fixture(scope="session")
def unbroken_topics(tmp_path_factory, corpus):
    from running import run_experiment
    from small_runs import RUNS, small_batches
    from tiny_encoders import save_tiny_encoder

    from sslspeech.data.readers import read_speech

    folder = tmp_path_factory.mktemp("topics")
    save_tiny_encoder(folder / "encoder")
    labels = "".join(f"{u.id},{u.speaker}\n" for u in read_speech(corpus).utterances)
    (folder / "labels.csv").write_text(f"id,label\n{labels}")
    arguments = (
        *("topics", *RUNS["units"][1:], "units.iterations=1", "data.folds=2"),
        *("features=encoder", f"features.model={folder / 'encoder'}", "features.layer=1"),
        *(f"data.path={corpus}", f"data.labels={folder / 'labels.csv'}"),
    )
    with small_batches(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSLSPEECH_CACHE", str(folder / "cache"))
        run_experiment(folder / "run", *arguments)
    return arguments, folder / "run"
