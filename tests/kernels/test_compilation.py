"""Every kernel compiles for Ampere, Ada and Blackwell, to code that can keep them busy."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import triton

from sslspeech.cli.kernel_checks import FUSED
from sslspeech.runtime.triton_kernel import Kernel

CAPABILITIES = ("80", "89", "120")
KERNELS = {
    name: value.function.fn
    for operation in FUSED
    for name, value in vars(inspect.getmodule(operation.triton_form)).items()
    if isinstance(value, Kernel)
}
RECURRENCES = {"_sum_paths", "_best_paths", "_sum_states", "_warp"}
PRODUCTS = ("_score_pdfs", "_normalize", "_sum_rows", "_sum_gaussians")


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compiled")
    subprocess.run(
        [sys.executable, Path(__file__).with_name("compile_kernels.py"), folder, *CAPABILITIES],
        env={**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(folder / "cache")},
        check=True,
    )
    return folder


def lines_with_barriers(ptx):
    """The numbers of the source lines to which the PTX attributes a barrier."""
    line, found = None, set()
    for place, barrier in re.findall(r"\.loc\s+\d+ (\d+)|(bar(?:rier)?\.sync)", ptx):
        line = int(place) if place else line
        found |= {line} if barrier else set()
    return found


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_compiles_to_exact_and_repeatable_code(name, capability, compiled):
    ptx = (compiled / f"{name}.{capability}.ptx").read_text()
    assert f".target sm_{capability}" in ptx
    assert (compiled / f"{name}.{capability}.cubin").read_bytes().startswith(b"\x7fELF")
    assert not re.search(r"\s(atom|red)\.", ptx)

    source, first = inspect.getsourcelines(KERNELS[name])
    barriers = {first + n for n, line in enumerate(source) if "tl.debug_barrier()" in line}
    assert bool(barriers) == (name in RECURRENCES)
    assert barriers <= lines_with_barriers(ptx)


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", KERNELS)
def test_no_register_is_spilled(name, capability, compiled):
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    cubin = compiled / f"{name}.{capability}.cubin"
    usage = subprocess.check_output([tool, "--dump-resource-usage", cubin], text=True)
    assert re.findall(r"\b(STACK|LOCAL):(\d+)", usage) == [("STACK", "0"), ("LOCAL", "0")]


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", [*PRODUCTS, "_sum_paths", "_posteriors", "_best_paths", "_warp"])
def test_no_kernel_over_frames_uses_float64(name, capability, compiled):
    assert ".f64" not in (compiled / f"{name}.{capability}.ptx").read_text()


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", PRODUCTS)
def test_products_load_vectors_and_use_tensor_cores(name, capability, compiled):
    ptx = (compiled / f"{name}.{capability}.ptx").read_text()
    assert re.search(r"ld\.global[.\w:]*\.v4\.b32|cp\.async\.\w+\.shared\.global.*0x10", ptx)
    assert re.search(r"mma\.sync.*\.tf32", ptx)
