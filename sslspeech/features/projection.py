"""Deltas, splicing and learned projections: all are one affine map of neighbouring frames."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sslspeech.runtime.devices import send
from sslspeech.runtime.precision import exact_products

DELTA_WINDOW = 2


@dataclass(frozen=True)
class Projection:
    """Maps a frame and `context` neighbours on each side by `matrix` [D, spliced + 1].

    The matrix's last column is an offset.
    """

    context: int
    matrix: Tensor

    @classmethod
    def splicing(cls, width: int, context: int) -> "Projection":
        """The neighbours side by side, for frames of `width` values."""
        size = (2 * context + 1) * width
        return cls(context, torch.eye(size, size + 1, dtype=torch.float64))

    @classmethod
    def deltas(cls, width: int, order: int) -> "Projection":
        """The frame, then its regression slopes up to `order`."""
        slope = np.arange(-DELTA_WINDOW, DELTA_WINDOW + 1)
        filters = [np.ones(1)]
        for _ in range(order):
            filters.append(np.convolve(filters[-1], slope / (slope**2).sum()))
        context = order * DELTA_WINDOW
        taps = np.stack([np.pad(f, context - len(f) // 2) for f in filters])
        return cls(
            context, torch.from_numpy(np.pad(np.kron(taps, np.eye(width)), ((0, 0), (0, 1))))
        )

    @property
    def dimension(self) -> int:
        """D, the size of a projected frame."""
        return len(self.matrix)

    def then(self, affine: Tensor) -> "Projection":
        """This projection followed by `affine` [D', D + 1]."""
        affine = affine.to(self.matrix)
        matrix = affine[:, :-1] @ self.matrix
        matrix[:, -1] += affine[:, -1]
        return Projection(self.context, matrix)

    def __call__(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Project padded utterances [B, T, F]. Each one's end frames stand in beyond its ends."""
        if not self.context:  # Wide frames are cheaper to copy once they are projected.
            return self._with_ends(apply_affine(self.matrix, frames), lengths)
        width = frames.shape[2]
        padded = self._with_ends(frames, lengths).flatten(1)
        spliced = padded.unfold(1, (2 * self.context + 1) * width, width)
        return apply_affine(self.matrix, spliced)

    def _with_ends(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return the frames, with each utterance's ends repeated over its context and padding."""
        steps = torch.arange(-self.context, frames.shape[1] + self.context, device=frames.device)
        index = torch.minimum(steps.clamp(min=0), send(lengths, frames.device)[:, None] - 1)
        return frames.gather(1, index[..., None].expand(-1, -1, frames.shape[2]))


def apply_affine(affine: Tensor, frames: Tensor) -> Tensor:
    """Apply [D', D + 1] to frames [..., D], or one such matrix each to utterances [B, T, D]."""
    affine = send(affine.to(frames.dtype), frames.device)
    with exact_products(frames.device):
        return frames.contiguous() @ affine[..., :-1].mT + affine[..., None, :, -1]
