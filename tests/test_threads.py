"""Work on several threads."""

from functools import partial

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from sslspeech.threads import map_threads, one_blas_thread


def blas_threads(_=None):
    return {x["num_threads"] for x in threadpool_info() if x["internal_api"] == "openblas"}


def test_blas_is_held_to_one_thread_only_for_as_long_as_the_outermost_caller_works(request):
    with one_blas_thread():
        if not blas_threads():
            pytest.skip("needs OpenBLAS")
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    with threadpool_limits(2, "blas"):
        assert map_threads(blas_threads, range(3)) == [{1}] * 3
        with one_blas_thread():
            with pytest.raises(ZeroDivisionError):
                map_threads(lambda x: 1 / x, range(3))
            assert blas_threads() == {1}
        assert blas_threads() == {2}
