"""Matrix products in 8-bit integers, by which a CPU runs a large frozen encoder faster."""

import platform

import torch
from torch import Tensor, nn

# Processors without VNNI add two products in 16 bits, which larger weights would overflow.
LARGEST_WEIGHT = 63
LARGEST_INPUT = 127
INPUT_ZERO = 128  # oneDNN is fastest on unsigned inputs.
ROTATED_AT_ONCE = 64  # Channels.


def is_available() -> bool:
    """Whether this processor and this torch have oneDNN's integer products."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    is_recent = tuple(int(x) for x in torch.__version__.split(".")[:2]) >= (2, 4)
    return is_x86 and is_recent and torch.backends.mkldnn.is_available()


class Int8Linear(nn.Module):
    """A frozen linear layer, with its weights scaled by channel and its inputs by frame.

    A few inner channels of a feed-forward block are hundreds of times as large as the others, and
    would round those to zero. So the layer that takes them first spreads each over its neighbours,
    by a Hadamard rotation that its weights undo (Ashkboos and others, 2024).
    """

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        outputs, inputs = linear.weight.shape
        self.is_rotated = inputs > outputs and inputs % ROTATED_AT_ONCE == 0
        self.rotation = _hadamard(ROTATED_AT_ONCE)
        weight = self._rotated(linear.weight.detach())
        self.scales = weight.abs().amax(1).clamp(min=1e-12) / LARGEST_WEIGHT
        self.zeros = torch.zeros(outputs, dtype=torch.long)
        rounded = (weight / self.scales[:, None]).round().to(torch.int8)
        self.packed = torch.ops.onednn.qlinear_prepack(rounded, None)
        self.bias = torch.zeros(outputs) if linear.bias is None else linear.bias.detach()

    def forward(self, inputs: Tensor) -> Tensor:
        """Return [..., outputs] in float32."""
        rows = self._rotated(inputs.flatten(0, -2).float())
        peaks = torch.maximum(rows.amax(1, True), -rows.amin(1, True))
        steps = peaks.clamp(min=1e-12) / LARGEST_INPUT
        # The cast rounds down, so a half is added.
        rounded = torch.addcmul(torch.tensor(INPUT_ZERO + 0.5), rows, 1 / steps).to(torch.uint8)
        products = torch.ops.onednn.qlinear_pointwise(
            *(rounded, 1.0, INPUT_ZERO),
            *(self.packed, self.scales, self.zeros, None),
            *(1.0, 0, torch.float32, "none", [], ""),
        )
        outputs: Tensor = products.mul_(steps).add_(self.bias)
        return outputs.unflatten(0, inputs.shape[:-1])

    def _rotated(self, rows: Tensor) -> Tensor:
        if not self.is_rotated:
            return rows
        return (rows.reshape(-1, ROTATED_AT_ONCE) @ self.rotation).view(rows.shape)


def quantize(module: nn.Module) -> None:
    """Replace each linear layer within a module by an `Int8Linear`."""
    for name, child in module.named_children():
        if isinstance(child, nn.Linear):
            setattr(module, name, Int8Linear(child))
        else:
            quantize(child)


def _hadamard(size: int) -> Tensor:
    """Return the orthogonal Hadamard matrix of a size that is a power of two."""
    matrix = torch.ones(1, 1)
    while len(matrix) < size:
        matrix = torch.kron(matrix, torch.tensor([[1.0, 1.0], [1.0, -1.0]]))
    return matrix / size**0.5
