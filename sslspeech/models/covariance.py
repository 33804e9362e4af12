"""The four covariance structures, and the algebra that differs between them."""

from enum import Enum

import torch
from torch import Tensor


class Covariance(str, Enum):
    """How G Gaussians in D dimensions store their covariances.

    Shapes: `diag` [G, D], `full` [G, D, D], `tied_diag` [1, D], `tied` [1, D, D]. Tied
    covariances are shared by every Gaussian of every class.
    """

    DIAG = "diag"
    FULL = "full"
    TIED_DIAG = "tied_diag"
    TIED = "tied"

    @property
    def is_tied(self) -> bool:
        """Whether all Gaussians share one covariance."""
        return self in (Covariance.TIED, Covariance.TIED_DIAG)

    @property
    def is_matrix(self) -> bool:
        """Whether correlations between dimensions are modelled."""
        return self in (Covariance.FULL, Covariance.TIED)

    def pool(self, counts: Tensor) -> Tensor:
        """Turn counts per Gaussian [G] into counts per covariance, shaped to broadcast."""
        pooled = counts.sum(0, keepdim=True) if self.is_tied else counts
        return pooled[:, None, None] if self.is_matrix else pooled[:, None]

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """Row-wise outer products of two [G, D] tensors, in the shape of the covariances."""
        if self is Covariance.FULL:
            return left[:, :, None] * right[:, None, :]
        if self is Covariance.TIED:
            return (left.T @ right)[None]
        return (left * right).sum(0, keepdim=True) if self.is_tied else left * right

    def from_diagonal(self, variances: Tensor) -> Tensor:
        """Covariances with the given [..., D] diagonals and no correlations."""
        return torch.diag_embed(variances) if self.is_matrix else variances

    def diagonal(self, covariances: Tensor) -> Tensor:
        """The variances, [G, D] or [1, D]."""
        return covariances.diagonal(dim1=-2, dim2=-1) if self.is_matrix else covariances

    def multiply(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        """Multiply each row of `vectors` [G, D] by its Gaussian's (or the tied) matrix."""
        if self is Covariance.FULL:
            return (matrices @ vectors[:, :, None])[:, :, 0]
        return vectors @ matrices[0].T if self.is_matrix else matrices * vectors
