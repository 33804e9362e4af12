"""A pretrained encoder, cut off above the layer that is used, in the form that a model stores."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from sslspeech.features.encoders.wav2vec2 import Wav2Vec2
from sslspeech.features.encoders.whisper import Whisper
from sslspeech.runtime.devices import fetch
from sslspeech.runtime.precision import exact_convolutions, exact_products
from sslspeech.runtime.threads import map_threads

SAMPLE_RATE = 16000
MIN_SAMPLES = 800  # Shorter audio is filled up with silence.
# Of one batch, padding included. A CPU is fastest while its activations stay in cache.
CPU_BATCH_SECONDS, ACCELERATOR_BATCH_SECONDS = 20, 240


@dataclass(eq=False)
class Encoder:
    """Gives the hidden states of `layers`, side by side. Set `device` to compute there.

    Attributes:
        model: The name or folder that it came from. Nothing is read from there again.
        config: Its architecture, as JSON values.
        weights: The content of a safetensors file.
    """

    model: str
    layers: list[int]
    config: Mapping[str, Any]
    weights: bytes = field(repr=False)
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @cached_property
    def file_name(self) -> str:
        """For its weights in a model folder. Any other encoder gets another."""
        digest = hashlib.sha256(json.dumps(self.config, sort_keys=True).encode())
        digest.update(self.weights)
        return f"encoder-{digest.hexdigest()[:16]}.safetensors"

    @cached_property
    def network(self) -> Whisper | Wav2Vec2:
        """Built on first use, since features may all be in the cache."""
        return self.new_network()

    def new_network(self) -> Whisper | Wav2Vec2:
        """Return a module with its own copy of the weights, in float32."""
        tensors = {name: x.float() for name, x in safetensors.torch.load(self.weights).items()}
        return self._family(self.config, tensors, self.layers).eval()

    def up_to(self, layers: Sequence[int]) -> "Encoder":
        """Return the encoder that gives these of its layers. Layer 0 is the input of the first."""
        tensors = safetensors.torch.load(self.weights)
        config, tensors = self._family.lowest(self.config, tensors, layers[-1])
        return replace(self, layers=list(layers), config=config, weights=serialized(tensors))

    def with_weights(self, changed: Mapping[str, Tensor]) -> "Encoder":
        """Return the encoder with some tensors replaced. Its states are cached apart."""
        tensors = safetensors.torch.load(self.weights)
        tensors |= {name: x.detach().cpu() for name, x in changed.items()}
        return replace(self, weights=serialized(tensors))

    @property
    def _family(self) -> type[Whisper] | type[Wav2Vec2]:
        return Whisper if self.config["model_type"] == "whisper" else Wav2Vec2

    def positions_of(self, samples: Tensor) -> Tensor:
        """Where these moments of a signal lie among its states."""
        first, stride = self._family.timing(self.config)
        return (samples - first) / stride

    @property
    def cache_key(self) -> list[str]:
        """What names its states in the cache. A GPU's differ from a CPU's by their rounding."""
        return [self.file_name] if self.device.type == "cpu" else [self.file_name, self.device.type]

    def __call__(self, signals: Sequence[Tensor]) -> list[Tensor]:
        """Return the states [T, width] of each signal [N] at 16 kHz. Both are on the CPU."""
        return self.start(signals)()

    def start(self, signals: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        """Begin to encode, and return a function that waits for the states and gives them.

        A GPU works on meanwhile. It computes in float16, in which the states are kept anyway.
        """
        self.network.to(self.device)
        on_cpu = self.device.type == "cpu"
        signals = [torch.nn.functional.pad(x, (0, max(0, MIN_SAMPLES - len(x)))) for x in signals]
        room = (CPU_BATCH_SECONDS if on_cpu else ACCELERATOR_BATCH_SECONDS) * SAMPLE_RATE
        order = sorted(range(len(signals)), key=lambda index: -len(signals[index]))
        batches: list[list[Tensor]] = []
        for index in order:
            if not batches or (len(batches[-1]) + 1) * len(batches[-1][0]) > room:
                batches.append([])
            batches[-1].append(signals[index])

        in_half = self.device.type == "cuda" and torch.cuda.is_available()
        with self._precisely():
            # Threads that take a batch each never wait for one another. A lone signal gets all.
            each = map_threads if on_cpu and len(signals) > 1 else map
            pending = list(each(partial(self._start_batch, in_half=in_half), batches))

        def finish() -> list[Tensor]:
            states: list[Tensor] = []
            for batch, (wait, lengths) in zip(batches, pending, strict=True):
                if in_half and not wait().isfinite().all():  # Some models overflow float16.
                    with self._precisely():
                        wait, _ = self._start_batch(batch, in_half=False)
                states += wait().float().split(lengths)
            by_index = dict(zip(order, states, strict=True))
            return [by_index[index] for index in range(len(signals))]

        return finish

    @torch.no_grad()
    def _start_batch(
        self, batch: list[Tensor], in_half: bool
    ) -> tuple[Callable[[], Tensor], list[int]]:
        """Return the function that gives the batch's joined states, and the length of each."""
        with torch.autocast(self.device.type, torch.float16) if in_half else nullcontext():
            states = self.network(batch)
        joined = torch.cat(states)
        return fetch(joined.half() if in_half else joined), [len(x) for x in states]

    @contextmanager
    def _precisely(self) -> Iterator[None]:
        with exact_products(self.device), exact_convolutions(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Support for mismatched")  # From within WavLM.
            yield


def serialized(tensors: Mapping[str, Tensor]) -> bytes:
    """Return a safetensors file, in half precision where that loses nothing."""
    return safetensors.torch.save(
        {
            name: (x.half() if x.half().float().equal(x) else x.clone()).contiguous()
            for name, x in tensors.items()
        }
    )
