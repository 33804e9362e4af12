"""These tests need a GPU, or `TRITON_INTERPRET=1`, which Triton reads once, when it is imported."""

import os
from importlib.util import find_spec

import pytest
import torch

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"

if not find_spec("triton") or not (INTERPRETED or torch.cuda.is_available()):
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def device():
    """Where kernels run. The interpreter fails a test at any race or stray address."""
    if not INTERPRETED:
        yield torch.device("cuda")
        return
    from interpreter_watch import watched

    with watched():
        yield torch.device("cpu")


@pytest.fixture
def interpreter():
    if not INTERPRETED:
        pytest.skip("needs TRITON_INTERPRET=1")
