"""Where the configs are, and one experiment's config for use inside another."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once it is installed; beside it in a checkout.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
ENCODER_KEYS = ("model", "layer", "dimension", "slow", "chunk_seconds")


def experiment_config(name: str, outer: Mapping[str, Any]) -> Any:
    """Its defaults, without context models, with `outer`'s seed, device and encoder.

    `study.NAME` of `outer` then changes them.
    """
    overrides = [f"+experiment={name}", "output_dir=unused", "start=null", "model.context=1"]
    shared = {"seed": outer["seed"], "engine": outer["engine"]}
    if outer["features"]["name"] == "encoder":
        overrides.append("features=encoder")
        shared["features"] = {key: outer["features"][key] for key in ENCODER_KEYS}
    running = GlobalHydra.instance().is_initialized()
    with (
        nullcontext() if running else hydra.initialize_config_dir(str(CONFIGS), version_base="1.3")
    ):
        config = hydra.compose("config", overrides)
    shared["trainer"] = {key: x for key, x in outer["trainer"].items() if key != "max_epochs"}
    OmegaConf.set_struct(config, False)
    merged = OmegaConf.merge(config, shared, outer["study"][name])
    return OmegaConf.to_container(merged, resolve=True)
