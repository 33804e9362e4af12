"""`sslspeech.train`: an experiment that is run from Python."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sslspeech.api.loading import load
from sslspeech.data.in_memory import as_path
from sslspeech.errors import InputError
from sslspeech.experiments import running
from sslspeech.runtime.typed_config import unknown_keys
from sslspeech.runtime.user_classes import name_of
from sslspeech.training.configs import CONFIGS, compose

CORPUS_KEYS = ("data.path", "data.dev_path", "data.test_path", "data.unlabeled", "data.target")


@dataclass(frozen=True)
class Run:
    """What `train` returns.

    Attributes:
        folder: The run folder, with the model, the report and the config.
        metrics: The contents of its `metrics.json`. A sweep should go by `development_error`.
    """

    folder: Path
    metrics: dict[str, Any] = field(repr=False)
    _classes: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def model(self) -> Any:
        """The trained model on the CPU, as `load` returns it."""
        return load(self.folder, **self._classes)

    @property
    def skipped(self) -> dict[str, str]:
        """The reason for each utterance that was left out, by id."""
        return dict(self.metrics.get("skipped", {}))


def train(
    experiment: str,
    settings: Mapping[str, Any] | None = None,
    *,
    config_dir: str | os.PathLike[str] | None = None,
) -> Run:
    """Run an experiment, as `sslspeech train +experiment=...` does.

    Args:
        experiment: Its name, such as `recognize`.
        settings: Values by config key, such as `{"model.stages": ["mono"]}`. A group takes the name
            of an option, as in `{"features": "whisper"}`. `data.path` and the other keys that
            name a corpus take one in memory too.
            A `_target_` may be the class itself.
        config_dir: A folder of your own experiments and groups, as Hydra's `--config-dir` is.

    Returns:
        The run, with its `model`, `metrics`, `folder` and `skipped` utterances.

    Raises:
        InputError: If a setting or the data cannot be used. Settings are checked before any work.

    Examples:
        >>> settings = {"data.folds": 1, "objective.alpha": 0.1, "output_dir": "first"}
        >>> run = sslspeech.train("waveform_hybrid", settings)  # doctest: +ELLIPSIS
        <BLANKLINE>
        ...
        >>> run.model.classes, run.metrics["development_error"] < 30
        (['0', '1', '2'], True)
    """
    folders = [CONFIGS, *([Path(config_dir)] if config_dir else [])]
    if not folders[-1].is_dir():
        raise InputError(f"config_dir {config_dir} is not a folder")
    values = {key.lstrip("+"): _plain(key.lstrip("+"), x) for key, x in (settings or {}).items()}
    groups = {
        key: value
        for key, value in values.items()
        if isinstance(value, str) and any((folder / key).is_dir() for folder in folders)
    }
    choices = [f"+experiment={experiment}", *(f"{key}={x}" for key, x in groups.items())]
    try:
        config = compose(choices, Path(config_dir) if config_dir else None)
        for key in (key for key in values if key not in groups):
            OmegaConf.update(config, key, values[key], force_add=True)
        folder = Path(config.output_dir).expanduser()
        config.output_dir = str(folder if "output_dir" in values else _unused(folder))
        plain: Any = OmegaConf.to_container(config, resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"config: {str(error).splitlines()[0]}") from None
    kind = running.study_of(plain).config
    checked = kind.of(plain)
    for key in unknown_keys(kind, plain):
        if any(f"{given}.".startswith(f"{key}.") for given in settings or {}):
            raise InputError(f"this experiment has no setting {key}")

    overrides = [*choices[:1], *(f"{key}={value}" for key, value in values.items())]
    metrics = running.run(config, Path(config.output_dir), overrides)
    return Run(Path(config.output_dir).absolute(), metrics, checked.user_classes())


def _plain(key: str, value: Any) -> Any:
    """Return a setting's value as what a config can hold."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, os.PathLike) or key in CORPUS_KEYS:
        return str(as_path(value))
    if isinstance(value, type):
        return name_of(value)
    if isinstance(value, Mapping | DictConfig):
        return {name: _plain(f"{key}.{name!s}", item) for name, item in value.items()}
    if hasattr(value, "__iter__"):
        return [_plain(key, item) for item in value]
    raise InputError(
        f"{key} cannot be saved in a config; give {{'_target_': {type(value).__name__}, ...}} "
        "with its arguments"
    )


def _unused(folder: Path) -> Path:
    """Return the folder, with a number after it if another run of the same second has it."""
    numbered = (folder.with_name(f"{folder.name}_{number}") for number in count(2))
    return next(x for x in numbered if not x.exists()) if folder.exists() else folder
