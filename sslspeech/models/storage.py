"""The model folder: `model.json` describes it, and `tensors.safetensors` holds its numbers."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from sslspeech import __version__
from sslspeech.errors import InputError
from sslspeech.models.gaussians import Constraints, Gaussians
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime.files import encoded, staged

FORMAT = "sslspeech-model"
FORMAT_VERSION = 5
DESCRIPTION_FILE, TENSOR_FILE = "model.json", "tensors.safetensors"
CHECKSUM_KEY = "description_sha256"  # Of the rest of the description. Early releases wrote none.
ENCODER_FILES = "encoder-*.safetensors"
OPEN_KEY = "open_vocabulary"  # Among a recognizer's settings, if it has one.
SCORER_KEY = "scorer"  # Among an acoustic model's settings, if it has more than Gaussians.


@dataclass(frozen=True)
class StoredModel:
    """A model of some `kind`, as JSON values and named tensors.

    `files` holds encoders' weights. The settings name each by its checksum, so two models can be
    compared, and a checkpoint named, without them.
    """

    kind: str
    settings: dict[str, Any]
    tensors: dict[str, Tensor]
    files: Mapping[str, bytes] = field(default_factory=dict, compare=False, repr=False)

    def tensors_under(self, name: str) -> dict[str, Tensor]:
        """Its tensors, named for a model that has it as the setting `name`."""
        return {f"{name}.{key}": tensor for key, tensor in self.tensors.items()}

    def inner(self, name: str) -> "StoredModel":
        """Return the nested model stored under `name`."""
        return StoredModel(name, self.settings[name], with_prefix(self.tensors, name), self.files)


def with_prefix(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix.`, without it."""
    return {
        name.partition(".")[2]: x for name, x in tensors.items() if name.startswith(f"{prefix}.")
    }


def write_model(folder: Path, model: StoredModel) -> None:
    """Write a model folder atomically. It may replace another model, but nothing else."""
    own_files = {DESCRIPTION_FILE, TENSOR_FILE, *(x.name for x in folder.glob(ENCODER_FILES))}
    if folder.is_file() or (folder.is_dir() and {x.name for x in folder.iterdir()} - own_files):
        raise InputError(f"{folder} exists and is not just a model; choose another path")
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in model.tensors.items()}
    content = safetensors.torch.save(tensors)
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"sslspeech {__version__}",
        "kind": model.kind,
        "tensors_sha256": hashlib.sha256(content).hexdigest(),
        "settings": model.settings,
    }
    if model.files:
        description["files"] = {k: hashlib.sha256(x).hexdigest() for k, x in model.files.items()}
    description = {CHECKSUM_KEY: _checksum(description), **description}
    with staged(folder.resolve()) as draft:
        draft.mkdir()
        for name, own in {TENSOR_FILE: content, **model.files}.items():
            (draft / name).write_bytes(own)
        text = json.dumps(description, indent=1, ensure_ascii=False)
        (draft / DESCRIPTION_FILE).write_bytes(encoded(text + "\n"))


def _checksum(description: Mapping[str, Any]) -> str:
    """Return the SHA-256 of a description's values, whatever the layout of its file."""
    values = {key: value for key, value in description.items() if key != CHECKSUM_KEY}
    as_read = json.loads(json.dumps(values))  # Keys that are numbers become text.
    return hashlib.sha256(json.dumps(as_read, sort_keys=True).encode()).hexdigest()


def read_model(folder: Path) -> StoredModel:
    """Read a model folder, or the `model/` of a run folder. Nothing in it is executed."""
    if (folder / "model" / DESCRIPTION_FILE).is_file():
        folder = folder / "model"
    if not (folder / DESCRIPTION_FILE).is_file():
        why = f"it has no {DESCRIPTION_FILE}" if folder.exists() else "it does not exist"
        raise InputError(f"{folder} is not a model folder: {why}")
    with reading(folder):
        description = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        check_format(description, folder, FORMAT, FORMAT_VERSION)
        if description.get(CHECKSUM_KEY) not in (None, _checksum(description)):
            raise InputError(
                f"{folder} is damaged: {DESCRIPTION_FILE} does not match its checksum. "
                f"If you changed it on purpose, delete its line {CHECKSUM_KEY!r}"
            )
        tensors = _read_checked(folder, TENSOR_FILE, description["tensors_sha256"])
        listed = dict(description.get("files", {}))
        files = {name: _read_checked(folder, name, sha256) for name, sha256 in listed.items()}
        return StoredModel(
            description["kind"], description["settings"], safetensors.torch.load(tensors), files
        )


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Report whatever goes wrong within as damage to that folder."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{folder} is damaged: {error!r}") from None


def _read_checked(folder: Path, name: str, sha256: str) -> bytes:
    if Path(name).name != name or not (folder / name).is_file():
        raise InputError(f"{folder} is damaged: it has no {name}")
    content = (folder / name).read_bytes()
    if hashlib.sha256(content).hexdigest() != sha256:
        raise InputError(f"{folder} is damaged: {name} does not match its checksum")
    return content


def check_format(description: Any, folder: Path, name: str, version: int) -> None:
    """Refuse a folder whose JSON description is of another format, or of a newer version."""
    if not isinstance(description, dict) or description.get("format") != name:
        raise InputError(f"{folder} is not an {name.replace('-', ' ')}")
    if description["format_version"] > version:
        raise InputError(
            f"{folder} has format version {description['format_version']}, and this release "
            f"reads up to {version}; upgrade sslspeech"
        )


def fingerprint(model: StoredModel) -> str:
    """Equal for equal models."""
    digest = hashlib.sha256(json.dumps([model.kind, model.settings], sort_keys=True).encode())
    for name, tensor in sorted(model.tensors.items()):
        digest.update(name.encode() + tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


def describe_bank(bank: GMMBank) -> dict[str, Any]:
    """The JSON values that, with its state dict, rebuild a bank."""
    return {
        "components": list(bank.components),
        "covariance": bank.gaussians.covariance.value,
        "constraints": asdict(bank.gaussians.constraints),
    }


def rebuild_bank(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> GMMBank:
    """The inverse of `describe_bank`."""
    count, dimension = tensors["gaussians.means"].shape
    constraints = Constraints(**description["constraints"])
    gaussians = Gaussians(count, dimension, description["covariance"], constraints)
    bank = GMMBank(gaussians, description["components"])
    bank.load_state_dict({name: tensors[name] for name in bank.state_dict()})
    return bank
