"""A run's folder: who may write in it, what is kept while the run lasts, and what it leaves."""

import json
import logging
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from sslspeech import __version__
from sslspeech.errors import InputError
from sslspeech.migrations import as_begun
from sslspeech.runtime.files import write_text
from sslspeech.runtime.outputs import RECORD_FILE, OutputFiles
from sslspeech.runtime.packing import digest
from sslspeech.runtime.settings import number
from sslspeech.training import checkpoints
from sslspeech.training.results import RunResults

log = logging.getLogger(__name__)

PACKAGES = (
    "torch",
    "torchaudio",
    "lightning",
    "hydra-core",
    "numpy",
    "numba",
    "scikit-learn",
    "transformers",
)
# These may change when a run is resumed.
FREE_KEYS = ("resume", "output_dir", "checkpoint_seconds", "metric")
FREE_TRAINER_KEYS = ("devices", "num_nodes", "strategy")


class RunFolder:
    """`metrics.json` is written last, so it marks a finished run."""

    def __init__(self, path: Path, settings: Mapping[str, Any], sweep: Path | None = None) -> None:
        self.path, self.settings = path, settings
        self.checkpoints = checkpoints.Checkpoints(
            path / "checkpoints",
            _digest(settings),
            bool(settings["resume"]) or _is_requeued(),
            number("checkpoint_seconds", settings["checkpoint_seconds"]),
        )
        if sweep:
            self.checkpoints.shared = checkpoints.Checkpoints(
                sweep / checkpoints.SHARED_FOLDER,
                _digest(_for_transcribed_speech(settings)),
                resuming=True,
                seconds=self.checkpoints.seconds,
            )
        self._started = self.checkpoints.folder / "started_with.yaml"
        self._lock = FileLock(self.checkpoints.folder / ".lock", timeout=0)

    def begin(self) -> bool:
        """Claim the folder. Returns whether there is anything left to do."""
        if self._is_finished():
            return False
        self.checkpoints.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"another run is using {self.path}") from None
        stored = self.checkpoints.stored()
        if stored and self.checkpoints.resuming:
            # Those name the checkpoints, and may lack keys that a later release has added.
            began = self._require_same_settings(self._started)
            self.checkpoints.settings = _digest(began)
            if shared := self.checkpoints.shared:
                shared.settings = _digest(_for_transcribed_speech(began))
                # Without any, the job began alone, and its own folder has all its checkpoints.
                self.checkpoints.shared = shared if shared.stored() else None
            for path in stored:
                checkpoints.read(path)
            log.info("resuming from %d checkpoint(s)", len(stored))
        else:
            if stored:
                log.warning("%s holds an unfinished run; resume=true would continue it", self.path)
            elif self.checkpoints.resuming:
                log.info("%s holds no run to resume, so this one starts anew", self.path)
            write_text(self._started, OmegaConf.to_yaml(self.settings))
        return not self._is_finished()  # Another may have finished just before the lock.

    def study_settings(self) -> dict[str, Any]:
        """The settings to run with, which for a run of an earlier release have its defaults."""
        return as_begun(self.settings, self._require_same_settings(self._started))

    def finish(self, results: RunResults, metrics: Mapping[str, Any]) -> None:
        """Write the results, and drop the checkpoints."""
        results.report.config = OmegaConf.to_yaml(self.settings)
        texts = {"config.yaml": results.report.config, "versions.json": _json(_versions())}
        results.model.save(self.path / "model")
        texts |= {**results.files, "report.html": results.report.html()}
        files = OutputFiles()
        for name, text in texts.items():
            files.write(self.path / name, text)
        write_text(self.path / "metrics.json", _json(metrics))
        (self.path / RECORD_FILE).unlink(missing_ok=True)  # A finished run is never written again.
        self.checkpoints.clear()

    def release(self) -> None:
        """Give up the claim, if this process has it."""
        if self._lock.is_locked and not self.checkpoints.stored():
            with suppress(OSError):
                self._started.unlink(missing_ok=True)
                Path(self._lock.lock_file).unlink()
                self.checkpoints.folder.rmdir()
        self._lock.release()

    def _is_finished(self) -> bool:
        if not (self.path / "metrics.json").exists():
            return False
        if not self.checkpoints.resuming:
            raise InputError(
                f"{self.path} holds a finished run; remove it, or set another output_dir"
            )
        self._require_same_settings(self.path / "config.yaml")
        print(f"This run is finished.\nReport: {self.path / 'report.html'}")
        return True

    def _require_same_settings(self, path: Path) -> dict[str, Any]:
        """Returns the settings in that file."""
        try:
            stored: Any = OmegaConf.to_container(OmegaConf.load(path))
            before = _fixed(stored)
        except Exception as error:  # YAML's errors share no class with OmegaConf's.
            raise InputError(f"cannot resume: {path} is damaged: {error!r}") from None
        now = _fixed(as_begun(self.settings, before))
        then = as_begun(before, before)
        if changed := sorted(key for key in then if not _agrees(then[key], now.get(key))):
            raise InputError(
                f"cannot resume {self.path}: it was run with another {', '.join(changed)}"
            )
        return before


def _is_requeued() -> bool:
    """Whether SLURM has started this job again, after a timeout or a preemption."""
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def _for_transcribed_speech(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings without those that only say how untranscribed speech is used."""
    objective = {key: x for key, x in settings["objective"].items() if key != "alpha"}
    return {**settings, "objective": objective, "selection": None}


def _agrees(before: object, now: object) -> bool:
    """Return whether each earlier setting has the same value now. A group may have gained keys."""
    if isinstance(before, dict) and isinstance(now, dict):
        return all(value == now.get(key) for key, value in before.items())
    return before == now


def _fixed(settings: Mapping[str, Any]) -> dict[str, Any]:
    trainer = {key: x for key, x in settings["trainer"].items() if key not in FREE_TRAINER_KEYS}
    return {key: x for key, x in settings.items() if key not in FREE_KEYS} | {"trainer": trainer}


def _digest(settings: Mapping[str, Any]) -> str:
    return digest(json.dumps(_fixed(settings), sort_keys=True))


def _json(value: object) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False) + "\n"


def _versions() -> dict[str, str]:
    packages = {name: x.version for name in PACKAGES for x in metadata.distributions(name=name)}
    return {"sslspeech": __version__, "python": platform.python_version(), **packages}
