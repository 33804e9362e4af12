"""Taking a batch in parts once a GPU has run out of memory. The gradient stays the same."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from sslspeech.errors import InputError
from sslspeech.recognition.training.batches import Batch, Batches

log = logging.getLogger(__name__)

T = TypeVar("T")
Loss = Callable[[Batch], Tensor]


class BatchSplitter:
    """Computes a loss in `parts`, each again in the backward pass. No other rank need know."""

    def __init__(self) -> None:
        self.parts = 1

    def loss(self, loss: Loss, batch: Batch) -> Tensor:
        """Return `loss(batch)`, a mean over its frames, in as many parts as memory requires."""
        return self._within_memory(lambda: self._in_parts(loss, batch), len(batch.ids))

    def try_out(self, module: Any, speech: Batches) -> None:
        """Find the parts that a whole step on the longest speech needs, and change nothing else.

        DDP could not take a step again that ran out of memory in its backward pass.
        """
        batches = [kind[len(kind) - 1].to(module.device) for kind in speech.kinds]
        parameters = [x for x in module.parameters() if x.requires_grad]
        buffers = [buffer.clone() for buffer in module.buffers()]

        def step() -> object:
            moments = [torch.empty_like(x) for x in 2 * parameters]  # As the optimizer will have.
            loss = torch.stack([self._in_parts(module.loss, batch) for batch in batches]).sum()
            return moments, torch.autograd.grad(loss, parameters, allow_unused=True)

        with torch.random.fork_rng([module.device]):
            self._within_memory(step, max(len(batch.ids) for batch in batches))
        for buffer, before in zip(module.buffers(), buffers, strict=True):
            buffer.copy_(before)

    def _in_parts(self, loss: Loss, batch: Batch) -> Tensor:
        if self.parts == 1:
            return loss(batch)
        sums = [
            # A tensor among its arguments tells `checkpoint` whose random state to keep.
            checkpoint(lambda x, _: loss(x), part, part.weights, use_reentrant=False)
            * int(part.lengths.sum())
            for part in batch.split(self.parts)
        ]
        return torch.stack(sums).sum() / int(batch.lengths.sum())

    def _within_memory(self, work: Callable[[], T], utterances: int) -> T:
        while True:
            try:
                return work()
            except torch.cuda.OutOfMemoryError:
                if self.parts >= max(2, utterances):
                    raise InputError(
                        "the GPU has too little memory for one utterance. Free some, or train "
                        "less of the network, as with fine_tune.rank or fine_tune.tuned_layers"
                    ) from None
            self.parts *= 2
            log.info(
                "the GPU ran out of memory, so each batch is now taken in %d parts", self.parts
            )
