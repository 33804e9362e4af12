"""Work on several threads."""

import numpy as np
import pytest
import torch
from running import command
from small_runs import assert_same_model, run_small, small_batches
from threadpoolctl import threadpool_info, threadpool_limits

from sslspeech.retrieval.encoder_index import windows
from sslspeech.runtime.threads import map_threads, one_blas_thread


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("name", ["reestimation", "sequence gradient", "units"])
@pytest.mark.slow
def test_two_threads_give_the_model_of_one(name, tmp_path, corpus, plain_run):
    with small_batches():
        run_small(name, corpus, tmp_path)
    torch.set_num_threads(1)
    assert_same_model(tmp_path, plain_run(name), 1e-3 if "gradient" in name else 1e-5)


@pytest.mark.parametrize("count", [0, 1, 2, 7])
def test_results_keep_their_order(count):
    assert map_threads(str, iter(range(count))) == list(map(str, range(count)))


def test_the_error_is_that_of_the_first_item_that_fails():
    with pytest.raises(IndexError, match="list index"):
        map_threads(lambda x: [0, 1][x] if x < 3 else 1 / 0, range(6))


def test_an_inverted_file_leaves_torch_its_threads():
    rows = np.random.default_rng(0).normal(size=(2000, windows.PART_COLUMNS))
    inverted = windows.WindowIndex.of([rows], range(1))
    assert 600 in windows.candidates([inverted], rows[600:640], 2)
    assert torch.get_num_threads() == 2


def blas_threads(_=None):
    return {x["num_threads"] for x in threadpool_info() if x["internal_api"] == "openblas"}


def test_blas_is_held_to_one_thread_only_for_as_long_as_the_outermost_caller_works():
    with one_blas_thread():
        if not blas_threads():
            pytest.skip("needs OpenBLAS")
    with threadpool_limits(2, "blas"):
        assert map_threads(blas_threads, range(3)) == [{1}] * 3
        with one_blas_thread():
            with pytest.raises(ZeroDivisionError):
                map_threads(lambda x: 1 / x, range(3))
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_a_blas_that_is_loaded_later_is_held_too():
    program = """
from threadpoolctl import threadpool_info, threadpool_limits
from sslspeech.runtime.threads import one_blas_thread
with one_blas_thread():
    import faiss
with threadpool_limits(2, "blas"), one_blas_thread():
    print(max(x["num_threads"] for x in threadpool_info() if x["internal_api"] == "openblas"))
"""
    with one_blas_thread():
        if not blas_threads():
            pytest.skip("needs OpenBLAS")
    assert command("-c", program).stdout == "1\n"
