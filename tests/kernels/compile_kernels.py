"""Compiles every kernel for GPUs that need not be there, and writes the PTX to a folder.

It is a script because a process that has imported Triton's interpreter cannot compile.
"""

import sys
from pathlib import Path
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from sslspeech.cli.kernel_checks import FUSED
from sslspeech.runtime.triton_kernel import Kernel

POINTERS = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.int32: "*i32",
    torch.int64: "*i64",
}


def signatures():
    """Each kernel's argument types, as the operations launch it."""
    found = {}

    def note(kernel, grid, *arguments):
        kinds = (POINTERS[x.dtype] if isinstance(x, torch.Tensor) else "i32" for x in arguments)
        found[kernel] = dict(zip(kernel.parameters, kinds, strict=True))

    with patch.object(Kernel, "__call__", note):
        for operation in FUSED:
            operation.triton_form(*operation.example(torch.device("cpu"), 4))
    return found


def main(folder, *capabilities):
    for kernel, signature in signatures().items():
        for capability in capabilities:
            target = GPUTarget("cuda", int(capability), 32)
            # As at a launch, each tensor is known to start on 16 bytes.
            pointers = [at for at, kind in enumerate(signature.values()) if kind.startswith("*")]
            aligned = {(at,): [["tt.divisibility", 16]] for at in pointers}
            if triton.__version__.startswith("3.2."):
                aligned = triton.backends.compiler.AttrsDescriptor.from_hints(
                    dict.fromkeys(pointers, 16)
                )
            source = ASTSource(kernel.function, signature, attrs=aligned)
            built = triton.compile(source, target, kernel.options)
            path = Path(folder, f"{kernel.function.__name__}.{capability}.ptx")
            path.write_text(built.asm["ptx"])
            path.with_suffix(".cubin").write_bytes(built.asm["cubin"])


if __name__ == "__main__":
    main(*sys.argv[1:])
