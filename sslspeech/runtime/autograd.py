"""Autograd functions that run on every torch that the project does."""

from typing import Any

import torch


def for_any_torch(function: Any) -> Any:
    """Let torch 1.13, which k2's wheel needs, run a function that has a `setup_context`."""
    if not hasattr(torch.autograd.Function, "setup_context"):
        compute = function.forward

        def forward(context: Any, *inputs: Any) -> Any:
            function.setup_context(context, inputs, output := compute(*inputs))
            return output

        function.forward = staticmethod(forward)
    return function
