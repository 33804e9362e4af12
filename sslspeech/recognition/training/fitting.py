"""Building the regime that trains a network, and fitting it under DDP with checkpoints."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from inspect import Parameter, signature
from typing import Any

from lightning import Callback, LightningModule
from torch import Tensor, nn

from sslspeech import migrations
from sslspeech.recognition.training.batches import Batches
from sslspeech.recognition.training.development import History
from sslspeech.recognition.training.regime import ScorerTraining
from sslspeech.runtime import ranks
from sslspeech.runtime.user_classes import UserClass
from sslspeech.training import checkpoints
from sslspeech.training.gradient_checkpoints import PROGRESS, PackedCheckpointIO, TimedCheckpoint
from sslspeech.training.trainers import fit, stage_trainer


def new_regime(
    regime: UserClass,
    network: nn.Module,
    training: Batches,
    development: Batches | None,
    **settings: Any,
) -> LightningModule:
    """Build a regime. A `ScorerTraining` gets the `settings` that it takes and its config lacks."""
    if issubclass(regime.kind, ScorerTraining):
        parameters = signature(regime.kind).parameters
        takes_any = any(x.kind is Parameter.VAR_KEYWORD for x in parameters.values())
        taken = {name: x for name, x in settings.items() if takes_any or name in parameters}
        regime = replace(regime, arguments={**taken, **regime.arguments})
    module: LightningModule = regime.build(
        network.train(), training, development, seed=settings["seed"]
    )
    return module


def fit_network(
    module: LightningModule,
    network: nn.Module,
    training: Batches,
    trainer_arguments: Mapping[str, Any],
    stage: str,
    former_step: Callable[[], object],
    callbacks: Sequence[Callback] = (),
) -> dict[str, list[float]]:
    """Train a regime's network in place, from where a checkpoint has it, and return its history.

    Args:
        former_step: Gives the inputs by which an earlier release named this training.
    """
    arguments = {"num_sanity_val_steps": 0, "inference_mode": False, **trainer_arguments}
    history = History(logging.DEBUG if stage == "network" else logging.INFO)
    with stage_trainer(arguments, module, stage, by_gradient=True) as trainer:
        kept, saved, path = checkpoints.active(), None, None
        own_callbacks = [*callbacks, history]
        if kept:
            inputs = [stage, trainer.max_epochs, training.signature(), _trained_state(network)]
            saved = kept.load(path := kept.path_of(inputs))
            if not saved and kept.resuming and (former := kept.load(kept.path_of(former_step()))):
                saved = migrations.gradient_checkpoint(former)
            progress = saved and saved.get(PROGRESS)
            trainer.strategy.checkpoint_io = PackedCheckpointIO(kept, path, module, progress)
            own_callbacks.append(TimedCheckpoint(path, kept.seconds))
        if not saved or PROGRESS in saved:
            trainer.callbacks += own_callbacks  # type: ignore[attr-defined]
            ranks.wait_for_all()
            fit(trainer, module, path if saved else None)
            # DDP keeps the parameters equal, but not a batch norm's last statistics.
            state = ranks.on_rank_zero(lambda: _trained_state(network.cpu()))
            saved = {"model": state, "history": history.curves}
            if kept and path:
                kept.save(path, saved)
        network.load_state_dict(saved["model"], strict=False)
    network.eval()
    return dict(saved["history"])


def _trained_state(network: Any) -> dict[str, Tensor]:
    """Return the tensors of a network that training may change."""
    return dict(getattr(network, "trained_state", network.state_dict)())
