"""Classes from outside the package, which a config names by `_target_` or a caller passes in.

Nothing that is stored is ever imported. A model folder only says which class it needs, and whoever
loads it supplies that class.
"""

import json
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from sslspeech.errors import InputError

T = TypeVar("T")

TARGET = "_target_"
# What may stand for a user's module in a stored model: its class, or an instance to copy.
ModuleSource = type[nn.Module] | nn.Module

_named: dict[str, type] = {}
_supplied: ContextVar[Mapping[str, ModuleSource]] = ContextVar("supplied")


def name_of(kind: type) -> str:
    """Return a class's dotted name, by which `find_class` then knows it even if it is local."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    _named[name] = kind
    return name


def find_class(key: str, name: object, base: type[T]) -> type[T]:
    """Import the subclass of `base` that the setting `key` names. The working folder counts too."""
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        found = _named.get(str(name)) or pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}: cannot import {name}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{key} must name a subclass of {base.__name__}, and {name} is none")
    return found


@dataclass(frozen=True)
class UserClass:
    """A subclass of `nn.Module`, with the keyword arguments that a config gives it."""

    kind: type[nn.Module]
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, key: str, value: object, base: type[nn.Module] = nn.Module) -> "UserClass":
        """Read a group whose `_target_` names a subclass of `base`, with its arguments."""
        if not isinstance(value, Mapping) or TARGET not in value:
            raise InputError(f"{key} needs a class, as in +{key}.{TARGET}=my_module.MyClass")
        arguments = {name: x for name, x in value.items() if name != TARGET}
        kind = find_class(f"{key}.{TARGET}", value[TARGET], base)
        try:
            signature(kind).bind_partial(**arguments)
        except TypeError as error:
            raise InputError(f"{key}: {kind.__name__} {error}") from None
        return cls(kind, arguments)

    def build(self, *first: Any, seed: int = 0) -> Any:
        """Call the class with `first` and its arguments. The caller's random state is kept."""
        try:
            signature(self.kind).bind(*first, **self.arguments)
        except TypeError as error:
            raise InputError(
                f"{self.kind.__name__} must take {len(first)} positional argument(s) "
                f"and then {sorted(self.arguments) or 'no others'}: {error}"
            ) from None
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            return self.kind(*first, **self.arguments)


@contextmanager
def supplying(**sources: ModuleSource | None) -> Iterator[None]:
    """Let the models that are loaded within use these, by role: `scorer` or `front_end`."""
    given = {role: source for role, source in sources.items() if source is not None}
    token = _supplied.set({**_supplied.get({}), **given})
    try:
        yield
    finally:
        _supplied.reset(token)


def describe_module(module: nn.Module, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the JSON values that are stored with a user's module."""
    try:
        return {"class": type(module).__name__, "arguments": json.loads(json.dumps(arguments))}
    except TypeError as error:
        raise InputError(f"a module's arguments must be JSON values: {error}") from None


def rebuild_module(
    role: str, description: Mapping[str, Any], state: Mapping[str, Tensor], *first: Any
) -> nn.Module:
    """Return the supplied module of this role, with the stored weights, in evaluation mode."""
    name, source = description["class"], _supplied.get({}).get(role)
    if source is None:
        raise InputError(
            f"this model needs your class {name}: pass it as sslspeech.load(path, {role}={name}), "
            f"or to a command as --{role.replace('_', '-')} your_module.{name}"
        )
    if isinstance(source, nn.Module):
        module = deepcopy(source)
    elif isinstance(source, type) and issubclass(source, nn.Module):
        module = UserClass(source, description["arguments"]).build(*first)
    else:
        raise InputError(f"{role} must be a subclass or an instance of nn.Module, not {source!r}")
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        problem = " ".join(str(error).split())
        raise InputError(
            f"the weights of {name} do not fit the given {role}; if it was built with arguments "
            f"that were not saved, give an instance in place of the class: {problem}"
        ) from None
    return module.eval()
