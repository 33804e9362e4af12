"""What a run keeps, so that it can be taken up again after a kill.

A resumed run goes through the whole experiment again, and passes over each training and each
decoding whose result it finds. A checkpoint is named by a digest of all that went into its step.
So one from other data, or from a release that computes something else, is simply never asked for.

A name depends on the class names of the regime and of its inputs, so renaming one of those makes a
resumed run repeat that step.
"""

import logging
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock
from lightning import Callback, Trainer

from sslspeech import migrations
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.models.storage import StoredModel, read_model, write_model
from sslspeech.runtime import ranks
from sslspeech.runtime.packing import digest, pack, unpack

log = logging.getLogger(__name__)

T = TypeVar("T")

KIND, PREFIX = "checkpoint", "step-"
VERSION = 2  # Of what is packed. 2 added compressed alignments, and results in parts.
ITEMS_PER_PART = 512
SHARED_FOLDER = "shared_checkpoints"  # In a sweep's folder, until it ends.


@dataclass
class Checkpoints:
    """A folder of them. Each is in the format of a model.

    Attributes:
        settings: A digest of the run's, which is part of every name.
        resuming: Use those of an earlier run too.
        seconds: Between checkpoints within one training.
        shared: In a sweep, those of the steps that its jobs have in common.
    """

    folder: Path
    settings: str
    resuming: bool
    seconds: float
    shared: "Checkpoints | None" = None
    _warned: bool = False
    _written: set[Path] = field(default_factory=set)

    def path_of(self, inputs: object) -> Path:
        """Where the step with these inputs is kept."""
        return self.folder / f"{PREFIX}{digest([self.settings, inputs])}"

    def stored(self) -> list[Path]:
        """All that it holds."""
        return sorted(self.folder.glob(f"{PREFIX}*"))

    def load(self, path: Path) -> Any:
        """Load the checkpoint at `path` on every rank, or return None if there is none."""
        usable = self.resuming or path in self._written
        return (usable and ranks.on_rank_zero(lambda: path.exists() and read(path))) or None

    def save(self, path: Path, value: object) -> None:
        """A full disk does not stop the run."""
        self._written.add(path)
        try:
            if ranks.world().rank == 0:
                write_model(path, StoredModel(KIND, {"version": VERSION}, pack(value)))
        except OSError as error:
            if not self._warned:
                log.warning("cannot write a checkpoint in %s: %s", self.folder, error.strerror)
            self._warned = True

    def clear(self) -> None:
        """Remove them, and any that a kill left half written."""
        for path in (*self.stored(), *self.folder.glob(f".{PREFIX}*")):
            shutil.rmtree(path, ignore_errors=True)


def read(path: Path) -> Any:
    """The value in a checkpoint. Nothing in it is executed."""
    try:
        stored = read_model(path)
        if stored.kind != KIND:
            raise InputError(f"{path} holds a {stored.kind}")
        if stored.settings.get("version", 1) > VERSION:
            raise InputError(f"{path} is from a newer sslspeech; upgrade")
        return unpack(stored.tensors)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        why = error if isinstance(error, InputError) else f"{path} is damaged: {error!r}"
        raise InputError(f"cannot resume: {why}. Remove it to do that step again") from None


_active: list[Checkpoints] = []


@contextmanager
def use_checkpoints(checkpoints: Checkpoints) -> Iterator[None]:
    """Use these for every step within."""
    _active.append(checkpoints)
    try:
        yield
    finally:
        _active.pop()


@contextmanager
def shared_in_sweep() -> Iterator[None]:
    """Let the jobs of a sweep over α or over selection take the steps within only once.

    Of jobs that run side by side, one takes them, and the others wait for its checkpoints.
    """
    with ExitStack() as stack:
        if (own := active()) and (shared := own.shared):
            stack.enter_context(use_checkpoints(shared))
            lock = FileLock(shared.folder / f".{shared.settings}.lock")

            def take_turn() -> None:
                with suppress(OSError):  # A disk that cannot lock only costs time.
                    stack.enter_context(lock)

            ranks.on_rank_zero(take_turn)
        yield


def active() -> Checkpoints | None:
    """Those of the run in progress."""
    return _active[-1] if _active else None


def cached_decoding(
    recognizer: Any, features: FeatureSet, purpose: object, decode: Callable[[], T]
) -> T:
    """What `decode` returns, unless a checkpoint of that speech and recognizer holds it."""
    if not (checkpoints := active()):
        return decode()
    stored = replace(recognizer, boundaries=None).stored()  # Only alignment uses that part.
    migrations.drop_implied_scorer(stored.settings)
    path = checkpoints.path_of([purpose, stored, features.signature()])
    found: list[T] = checkpoints.load(path)
    if not found:
        checkpoints.save(path, found := [decode()])
    return found[0]


def cached_items(inputs: Callable[[], object], produce: Callable[[], Iterable[T]]) -> Iterator[T]:
    """What `produce` yields, unless checkpoints of these `inputs` hold all of it.

    They are written and read in parts, so that a corpus's lattices need not fit in memory.
    """
    if not (checkpoints := active()):
        yield from produce()
        return
    path = checkpoints.path_of(inputs())

    def part(number: int) -> Path:
        return path.with_name(f"{path.name}-{number}")

    saved = checkpoints.load(path)  # The number of parts, and the items after the last.
    if saved and ranks.on_rank_zero(lambda: all(part(n).exists() for n in range(saved[0]))):
        for number in range(saved[0]):
            yield from ranks.on_rank_zero(partial(read, part(number)))
        yield from saved[1]
        return
    count, items = 0, list[T]()
    for item in produce():
        if len(items) == ITEMS_PER_PART:
            checkpoints.save(part(count), items)
            count, items = count + 1, []
        items.append(item)
        yield item
    checkpoints.save(path, (count, items))


class PeriodicCheckpoint(Callback):
    """Continues a closed-form regime from `saved`, and saves it whenever enough time has passed."""

    def __init__(self, checkpoints: Checkpoints, path: Path, saved: Any) -> None:
        self.checkpoints, self.path, self.saved = checkpoints, path, saved
        self._last = time.monotonic()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self.saved:
            module.restore(self.saved["state"])
            trainer.optimizers[0].load_state_dict(self.saved["optimizer"])
            epochs: Any = trainer.fit_loop.epoch_progress.current
            epochs.processed = epochs.completed = self.saved["epoch"]

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.current_epoch and time.monotonic() - self._last >= self.checkpoints.seconds:
            progress = {"epoch": trainer.current_epoch, "state": module.state()}
            progress["optimizer"] = trainer.optimizers[0].state_dict()
            self.checkpoints.save(self.path, progress)
            self._last = time.monotonic()
