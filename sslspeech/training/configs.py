"""Where the configs are, and composing one outside Hydra's command line."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from sslspeech.training.run_config import RunConfig, merged

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once it is installed; beside it in a checkout.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
ENCODER_KEYS = ("model", "layer", "dimension", "slow", "chunk_seconds")


def compose(overrides: Sequence[str], config_dir: Path | None = None) -> DictConfig:
    """Return the config of these overrides. `config_dir` holds further groups and experiments."""
    if config_dir:
        overrides = [*overrides, f"hydra.searchpath=['file://{config_dir.absolute().as_posix()}']"]
    with _own_hydra():
        return hydra.compose("config", list(overrides))


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set up Hydra for the package's configs, and put back that of the caller's application."""
    shared = GlobalHydra.instance()
    former = shared.hydra
    shared.clear()
    try:
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = former


def inner_settings(name: str, outer: RunConfig, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of an experiment that runs inside another.

    They are its defaults without context models, with `outer`'s seed, device and encoder.
    """
    overrides = [f"+experiment={name}", "output_dir=unused", "start=null", "model.context=1"]
    shared: dict[str, Any] = {"seed": outer.seed, "engine": outer.engine}
    shared["trainer"] = {key: x for key, x in outer.trainer.items() if key != "max_epochs"}
    if outer.features.is_encoder:
        overrides.append("features=encoder")
        shared["features"] = {key: outer.source["features"][key] for key in ENCODER_KEYS}
    defaults: Any = OmegaConf.to_container(compose(overrides), resolve=True)
    return merged(merged(defaults, shared), changes)
