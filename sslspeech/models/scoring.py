"""Gaussian log-densities as one matrix product per block of rows.

A block of rows is scored by one product, `[z, 1, z²] @ W`, where z is the standardized row. Full
covariances replace z² by all products, and tied ones leave it out. Products run in the features'
precision, without TF32 or autocast. Sums of blocks and all parameters are float64.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sslspeech.models.covariance import Covariance
from sslspeech.models.expansion_kernel import expand_rows
from sslspeech.models.gaussians import Gaussians
from sslspeech.runtime.precision import exact_products

# Values in one block's scores and expanded rows: cache-sized on a CPU, and large enough to
# amortize kernel launches elsewhere.
CPU_BLOCK_VALUES = 5 << 18
ACCELERATOR_BLOCK_VALUES = 1 << 26
MIN_BLOCK_ROWS = 128
ALIGNMENT = 16  # Expanded rows are padded with zeros to whole vector registers.


class Scorer:
    """The Gaussians' current parameters, laid out for `expanded rows @ weights`.

    A row expands to `[z, 1, products]`, where `z` is the standardized row and the products are
    `z²` (diag), every `z_i z_j` (full) or nothing (tied: the quadratic term is then the same
    for every Gaussian). The same expansion, times posteriors, gives the sufficient statistics.
    Gradients flow to the parameters.

    Args:
        gaussians: The Gaussians to score.
        dtype: float32 or float64, the dtype of the features to come.
        log_weights: [G], added to each Gaussian's log-density.
    """

    def __init__(self, gaussians: Gaussians, dtype: torch.dtype, log_weights: Tensor) -> None:
        self.gaussians = gaussians
        kind, device = gaussians.covariance, gaussians.standard_means.device
        self.precisions = precisions = gaussians.precisions()
        linear = kind.multiply(precisions, gaussians.standard_means)
        at_mean = log_weights + gaussians.log_normalizers()
        constant = at_mean - 0.5 * (linear * gaussians.standard_means).sum(1)
        columns = [linear, constant[:, None]]
        if kind is Covariance.DIAG:
            columns.append(-0.5 * precisions)
        elif kind is Covariance.FULL:
            # Pairs (i, i + lag) around a circle, for lags up to half of it, reach every entry of
            # a symmetric matrix, and are a strided view of the rows rather than a gather.
            size = gaussians.dimension
            steps = torch.arange((size // 2 + 1) * size, device=device)
            lag, first = steps // size, steps % size
            self._pairs = first, (first + lag) % size
            both_orders_listed = 2 * lag % size == 0
            entries = precisions.flatten(1).index_select(1, first * size + self._pairs[1])
            columns.append(entries * (0.5 * both_orders_listed - 1))
        self._width = sum(column.shape[1] for column in columns)
        columns.append(linear.new_zeros(len(linear), -self._width % ALIGNMENT))
        self.weights = torch.cat(columns, 1).T.to(dtype).contiguous()

        values = CPU_BLOCK_VALUES if device.type == "cpu" else ACCELERATOR_BLOCK_VALUES
        self.block_rows = max(MIN_BLOCK_ROWS, values // sum(self.weights.shape) // 64 * 64)

    def blocks(self, features: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Expanded rows [B, K] and weighted log-densities [B, G], for each block of `features`.

        Without autograd, each block overwrites the one before, so nothing is allocated.
        """
        kind, reuse = self.gaussians.covariance, not torch.is_grad_enabled()
        expanded = scores = None
        whitener = self.gaussians.whiteners().to(features.dtype) if kind.is_tied else None
        for block in features.split(self.block_rows):
            if expanded is None or scores is None or not reuse:
                expanded = block.new_zeros(len(block), self.weights.shape[0])
                scores = block.new_empty(len(block), self.weights.shape[1])
            expanded, scores = expanded[: len(block)], scores[: len(block)]
            rows = self.gaussians.standardize(block)
            self._expand(rows, expanded[:, : self._width])
            with exact_products(block.device):
                scores.addmm_(expanded, self.weights, beta=0)
                if whitener is not None:
                    scores -= 0.5 * kind.multiply(whitener, rows).square().sum(1, True)
            yield expanded, scores

    def expand(self, features: Tensor) -> Tensor:
        """Features [N, D] as expanded rows [N, K], for kernels that score only some Gaussians."""
        if features.device.type == "cpu" and not features.requires_grad:
            # After a parallel operation, torch's threads would spin against the next kernel's.
            rows, width = features.contiguous().numpy(), len(self.weights)
            flat = np.zeros(len(rows) * width, rows.dtype)
            expand_rows(rows, *self.expansion(features), flat, width)
            return torch.from_numpy(flat).view(-1, width)
        expanded = features.new_zeros(len(features), self.weights.shape[0])
        self._expand(self.gaussians.standardize(features), expanded[:, : self._width])
        return expanded

    def expansion(self, features: Tensor) -> tuple[np.ndarray, np.ndarray, int]:
        """The center, the scale and the lags with which `expand_rows` expands these features."""
        gaussians, size = self.gaussians, self.gaussians.dimension
        if features.shape[1] != size:
            raise ValueError(f"the model takes {size} features, not {features.shape[1]}")
        center, scale = (x.to(features.dtype).numpy() for x in (gaussians.center, gaussians.scale))
        return center, scale, (self._width - 1) // size - 1

    def _expand(self, rows: Tensor, expanded: Tensor) -> None:
        size = rows.shape[1]
        expanded[:, :size] = rows
        expanded[:, size] = 1
        if self.gaussians.covariance is Covariance.DIAG:
            expanded[:, size + 1 :] = rows * rows
        elif self.gaussians.covariance is Covariance.FULL:
            rolled = torch.cat([rows, rows[:, : size // 2]], 1).unfold(1, size, 1)
            expanded[:, size + 1 :].view(rolled.shape).copy_(rolled).mul_(rows[:, None, :])

    def squares(self, sums: Tensor) -> Tensor:
        """The product columns of summed expanded rows [G, K], shaped as untied covariances."""
        size = self.gaussians.dimension
        products = sums[:, size + 1 : self._width]
        if self.gaussians.covariance is not Covariance.FULL:
            return products
        first, second = self._pairs
        matrices = products.new_zeros(len(products), size * size)
        matrices.index_copy_(1, first * size + second, products)
        matrices.index_copy_(1, second * size + first, products)
        return matrices.view(-1, size, size)
