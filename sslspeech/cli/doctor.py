"""`sslspeech doctor`: what is installed, and whether it computes correctly."""

import platform
from importlib import import_module, metadata

import torch

from sslspeech import __version__
from sslspeech.cli.kernel_checks import compare, time_fused
from sslspeech.cli.process_check import exchange_fault
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Engine
from sslspeech.runtime.cache import cache_folder
from sslspeech.runtime.fused import why_no_triton

K2_BUILDS = "https://k2-fsa.github.io/k2/installation/from_wheels.html"


def diagnose(device: torch.device) -> bool:
    """Print the findings. Returns whether all is well."""
    k2, about_k2 = _k2(device)
    facts = {
        "sslspeech": f"{__version__}, on Python {platform.python_version()}",
        "torch": f"{torch.__version__}, with {torch.get_num_threads()} thread(s)",
        "CUDA": _cuda(),
        "Triton": _triton(),
        "k2": about_k2,
        "cache": cache_folder(),
    }
    for name, fact in facts.items():
        print(f"{name}: {fact}")
    engines = [*([] if device.type == "cpu" else [BuiltinEngine()]), *([k2] if k2 else [])]
    if not engines:
        print("\nThere is no GPU and no k2 to compare with the CPU's kernels.")
        return True
    print(f"\nOn {device}, against the CPU's kernels:")
    well = True
    for found in compare(device, engines):
        verdict = "agrees" if found.agrees else "DIFFERS"
        print(f"  {found.name}: {found.error or f'{verdict} ({found.difference:.0e})'}", flush=True)
        well &= found.agrees
    if device.type == "cuda" and not why_no_triton():
        print("\nThe fused kernels, against their tensor forms:")
        for name, finding, sound in time_fused(device):
            print(f"  {name}: {finding}", flush=True)
            well &= sound
    if device.type == "cuda" and (count := torch.cuda.device_count()):
        fault = exchange_fault([torch.device("cuda", index) for index in range(count)])
        print(f"\nNCCL, with a process on each of {count} GPU(s): {fault or 'works'}")
        well &= not fault
    return well


def _triton() -> str:
    if reason := why_no_triton():
        return f"{reason}, so a GPU would use the slower tensor forms"
    return str(import_module("triton").__version__)


def _cuda() -> str:
    if torch.version.cuda is None:
        return "this torch was built without it"
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return f"{torch.version.cuda}; {', '.join(gpus) or 'no GPU was found'}"


def _k2(device: torch.device) -> tuple[Engine | None, str]:
    try:
        from sslspeech.fsa.engines.k2_engine import K2Engine
    except (ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "k2"
        state = "not installed" if absent else f"does not import ({error})"
    else:
        if K2Engine.with_cuda or device.type != "cuda":
            return K2Engine(), metadata.version("k2")
        state = "built without CUDA"
    build = f"cuda{torch.version.cuda}" if torch.version.cuda else "cpu"
    return None, (
        f"{state}, so the builtin engine searches, on the CPU\n"
        f"  To search on a GPU, install the k2 whose version ends in "
        f"+{build}.torch{torch.__version__.partition('+')[0]}\n"
        f"  It is not on pip's index: see {K2_BUILDS}\n"
        "  If there is no such build yet, install a torch that has one."
    )
