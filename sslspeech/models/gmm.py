"""A bank of Gaussian mixtures, one per class."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sslspeech.errors import InputError
from sslspeech.models.checks import require_tensors
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.ragged import group_logsumexp


class GMMBank(nn.Module):
    """C Gaussian mixtures over one set of G Gaussians, differentiable in every parameter.

    Args:
        gaussians: The Gaussians, those of class 0 first, then those of class 1, and so on.
        components: How many Gaussians each class has.

    Attributes:
        weight_logits: [G]; a softmax within each class gives the mixture weights.
        log_priors: [C], the log class priors. Training leaves them fixed.
        owners: [G], the class of each Gaussian.
    """

    log_priors: Tensor
    owners: Tensor

    def __init__(self, gaussians: Gaussians, components: Sequence[int]) -> None:
        super().__init__()
        if sum(components) != gaussians.count or min(components) < 1:
            raise InputError(
                f"components must be positive and sum to {gaussians.count}, not {list(components)}"
            )
        self.gaussians = gaussians
        self.components = tuple(int(count) for count in components)
        classes, means = len(components), gaussians.standard_means
        self.weight_logits = nn.Parameter(means.new_zeros(gaussians.count))
        self.register_buffer("log_priors", means.new_full((classes,), -math.log(classes)))
        owners = torch.repeat_interleave(torch.tensor(self.components)).to(means.device)
        self.register_buffer("owners", owners, persistent=False)
        self._register_state_dict_hook(_note_components)
        self._register_load_state_dict_pre_hook(_check_components, with_module=True)

    @classmethod
    def random(
        cls,
        components: Sequence[int],
        dimension: int,
        covariance: str = "diag",
        seed: int | None = None,
    ) -> "GMMBank":
        """Return a bank with unit covariances and standard normal means, to train by gradient.

        Without a `seed`, the means follow `torch.manual_seed`.
        """
        gaussians = Gaussians(sum(components), dimension, covariance)
        gaussians.draw_means(seed)
        return cls(gaussians, components)

    @classmethod
    def from_data(
        cls, features: Tensor, labels: Tensor, components: Sequence[int], covariance: str = "diag"
    ) -> "GMMBank":
        """Return a start for training, whose Gaussians lie around the mean of their class.

        Args:
            features: [N, D], in any units. The bank is on their device.
            labels: [N], each row's class, from 0. Their counts give the priors.
            components: How many Gaussians each class has.

        Raises:
            InputError: If the sizes disagree, a class has no row, or a feature is not finite.
        """
        require_tensors(features=features, labels=labels)
        if features.dim() != 2 or labels.shape != features.shape[:1]:
            raise InputError("the features must be [N, D], and the labels [N]")
        if labels.unique().tolist() != list(range(len(components))):
            raise InputError(f"the labels must be each of 0 to {len(components) - 1}, and no other")
        labels = labels.to(features.device, torch.long)
        bank = cls(Gaussians.of_groups(features, labels, components, covariance), components)
        bank.log_priors.copy_((labels.bincount().double() / len(labels)).log())
        return bank

    @property
    def classes(self) -> int:
        """C, the number of classes."""
        return len(self.components)

    def log_weights(self) -> Tensor:
        """Log mixture weights, [G]."""
        return self.weight_logits - self._logsumexp_by_class(self.weight_logits)[self.owners]

    def scorer(self, dtype: torch.dtype) -> Scorer:
        """Scores log p(x, class, component), with mixture weights and class priors included."""
        return Scorer(self.gaussians, dtype, self.log_weights() + self.log_priors[self.owners])

    def forward(self, features: Tensor) -> Tensor:
        """Return log p(x, class) [N, C] of features [N, D], in float32 unless they are float64."""
        require_tensors(features=features)
        # A Gaussian's terms nearly cancel, which half precision cannot bear.
        with torch.autocast(features.device.type, enabled=False):
            features = features.to(torch.promote_types(features.dtype, torch.float32))
            blocks = self.scorer(features.dtype).blocks(features)
            return torch.cat([self._logsumexp_by_class(s.T.contiguous()).T for _, s in blocks])

    def log_prob(self, features: Tensor) -> Tensor:
        """Return log p(x) [N] of features [N, D], summed over the classes, with gradients."""
        joint: Tensor = self(features)
        return joint.logsumexp(1)

    @torch.no_grad()
    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Draw `count` rows from the whole bank, and return them [N, D] with their classes [N]."""
        shares = (self.log_weights() + self.log_priors[self.owners]).exp()
        drawn = torch.multinomial(shares, count, replacement=True)
        return self.gaussians.sample(drawn), self.owners[drawn]

    @torch.no_grad()
    def log_posteriors(self, features: Tensor) -> Tensor:
        """log P(class | x), [N, C], without gradients, on the bank's device."""
        require_tensors(features=features)
        return self(features.to(self.owners.device)).log_softmax(1)

    def predict(self, features: Tensor) -> Tensor:
        """The most probable class of each row, [N], on the features' device."""
        require_tensors(features=features)
        parts = [self.log_posteriors(rows).argmax(1) for rows in features.split(1 << 16)]
        return torch.cat(parts).to(features.device)

    def _logsumexp_by_class(self, values: Tensor) -> Tensor:
        return group_logsumexp(values, self.owners, self.classes)


def _note_components(bank: GMMBank, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    metadata["components"] = list(bank.components)


def _check_components(
    bank: GMMBank, state: Any, prefix: str, metadata: dict[str, Any], *further: Any
) -> None:
    """Refuse a state dict whose Gaussians belong to other classes, though its shapes may fit."""
    if (saved := metadata.get("components", list(bank.components))) != list(bank.components):
        raise InputError(f"a state of the components {saved} does not fit {list(bank.components)}")
