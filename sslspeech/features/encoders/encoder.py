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

from sslspeech.features.encoders import int8
from sslspeech.features.encoders.layers import LayerStack
from sslspeech.features.encoders.wav2vec2 import Omnilingual, W2vBert, Wav2Vec2
from sslspeech.features.encoders.whisper import Whisper
from sslspeech.runtime.devices import fetch
from sslspeech.runtime.precision import exact_convolutions, exact_products
from sslspeech.runtime.threads import map_threads

SAMPLE_RATE = 16000
MIN_SAMPLES = 800  # Shorter audio is filled up with silence.
# Of one batch, padding included. A CPU is fastest while its activations stay in cache.
CPU_BATCH_SECONDS, ACCELERATOR_BATCH_SECONDS = 20, 240
# By the `model_type` of a config.
FAMILIES: Mapping[str, Any] = {
    "whisper": Whisper,
    "wav2vec2": Wav2Vec2,
    "hubert": Wav2Vec2,
    "wavlm": Wav2Vec2,
    "wav2vec2-bert": W2vBert,
    "omniasr_audio": Omnilingual,
}


@dataclass(eq=False)
class Encoder:
    """Gives the hidden states of `layers`, side by side. Set `device` to compute there.

    Attributes:
        model: The name or folder that it came from. Nothing is read from there again.
        config: Its architecture, as JSON values.
        weights: The content of a safetensors file.
        int8: A CPU multiplies in 8-bit integers, if it can.
    """

    model: str
    layers: list[int]
    config: Mapping[str, Any]
    weights: bytes = field(repr=False)
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    int8: bool = False

    @cached_property
    def file_name(self) -> str:
        """For its weights in a model folder. Any other encoder gets another."""
        digest = hashlib.sha256(json.dumps(self.config, sort_keys=True).encode())
        digest.update(self.weights)
        return f"encoder-{digest.hexdigest()[:16]}.safetensors"

    @property
    def network(self) -> LayerStack:
        """The module that computes on `device`. It is built on first use, which may never come."""
        return self._int8_network if self._is_in_int8 else self._float_network.to(self.device)

    @cached_property
    def _float_network(self) -> LayerStack:
        return self.new_network()

    @cached_property
    def _int8_network(self) -> LayerStack:
        network = self.new_network()
        int8.quantize(network.layers)
        return network

    @property
    def _is_in_int8(self) -> bool:
        return self.int8 and self.device.type == "cpu" and int8.is_available()

    def new_network(self) -> LayerStack:
        """Return a module with its own copy of the weights, in float32."""
        tensors = {name: x.float() for name, x in safetensors.torch.load(self.weights).items()}
        network: LayerStack = self._family(self.config, tensors).eval()
        return network

    def up_to(self, layers: Sequence[int]) -> "Encoder":
        """Return the encoder that gives these of its layers. Layer 0 is the input of the first."""
        if layers[-1] == self.layers[-1]:
            return replace(self, layers=list(layers))
        tensors = safetensors.torch.load(self.weights)
        config, tensors = self._family.lowest(self.config, tensors, layers[-1])
        return replace(self, layers=list(layers), config=config, weights=serialized(tensors))

    def shared_layers(self, other: "Encoder") -> int | None:
        """Return how many of its lowest layers `other` has too, or None if even layer 0 differs."""
        if other.file_name not in self._shared:
            self._shared[other.file_name] = self._count_shared(other)
        return self._shared[other.file_name] if self.int8 == other.int8 else None

    @cached_property
    def _shared(self) -> dict[str, int | None]:
        return {self.file_name: self.layers[-1]}

    def _count_shared(self, other: "Encoder") -> int | None:
        if self._family.lowest(self.config, {}, 0) != other._family.lowest(other.config, {}, 0):
            return None
        ours, theirs = (safetensors.torch.load(x.weights) for x in (self, other))
        common = ours.keys() & theirs.keys()
        changed = {x: ours[x] for x in common if not ours[x].float().equal(theirs[x].float())}
        counts = range(min(self.layers[-1], other.layers[-1]), -1, -1)
        return next(
            (x for x in counts if not self._family.lowest(self.config, changed, x)[1]), None
        )

    def with_weights(self, changed: Mapping[str, Tensor]) -> "Encoder":
        """Return the encoder with some tensors replaced. Its states are cached apart."""
        tensors = safetensors.torch.load(self.weights)
        tensors |= {name: x.detach().cpu() for name, x in changed.items()}
        return replace(self, weights=serialized(tensors))

    @property
    def _family(self) -> Any:
        return FAMILIES[self.config["model_type"]]

    @cached_property
    def width(self) -> int:
        """The size of one layer's state."""
        if "hidden_size" in self.config:
            return int(self.config["hidden_size"])
        return len(safetensors.torch.load(self.weights)["conv1.bias"])

    def positions_of(self, samples: Tensor) -> Tensor:
        """Where these moments of a signal lie among its states."""
        first, stride = self._family.timing(self.config)
        return (samples - first) / stride

    @property
    def cache_key(self) -> list[str]:
        """The name of its states in the cache, which tells apart each way of rounding them."""
        if self._is_in_int8:
            return [self.file_name, "int8"]
        return [self.file_name] if self.device.type == "cpu" else [self.file_name, self.device.type]

    def __call__(self, signals: Sequence[Tensor]) -> list[Tensor]:
        """Return the states [T, width] of each signal [N] at 16 kHz. Both are on the CPU."""
        return [states for (states,) in self.start(signals)()]

    def start(
        self, signals: Sequence[Tensor], companion: "Encoder | None" = None
    ) -> Callable[[], list[list[Tensor]]]:
        """Begin to encode, and return a function that waits for the states and gives them.

        A GPU works on meanwhile. It computes in float16, in which the states are kept anyway.

        Args:
            companion: An encoder that has `shared_layers`. Each signal's result then has its states
                after this one's.
        """
        encode = self._joint_pass(companion)
        on_cpu = self.device.type == "cpu"
        signals = [long_enough(signal) for signal in signals]
        room = (CPU_BATCH_SECONDS if on_cpu else ACCELERATOR_BATCH_SECONDS) * SAMPLE_RATE
        order = sorted(range(len(signals)), key=lambda index: -len(signals[index]))
        batches: list[list[Tensor]] = []
        for index in order:
            if not batches or (len(batches[-1]) + 1) * len(batches[-1][0]) > room:
                batches.append([])
            batches[-1].append(signals[index])

        @torch.no_grad()
        def start_batch(batch: list[Tensor], in_half: bool) -> tuple[list[Any], list[int]]:
            """Return a function that gives each encoder's joined states, and their lengths."""
            with torch.autocast(self.device.type, torch.float16) if in_half else nullcontext():
                outputs, lengths = encode(batch)
            joined = [torch.cat([x[:n] for x, n in zip(y, lengths, strict=True)]) for y in outputs]
            return [fetch(x.half() if in_half else x) for x in joined], lengths

        in_half = self.device.type == "cuda" and torch.cuda.is_available()
        with self._precisely():
            # Threads that take a batch each never wait for one another. A lone signal gets all.
            each = map_threads if on_cpu and len(signals) > 1 else map
            pending = list(each(partial(start_batch, in_half=in_half), batches))

        def finish() -> list[list[Tensor]]:
            states: list[tuple[Tensor, ...]] = []
            for batch, (waits, lengths) in zip(batches, pending, strict=True):
                # Some models overflow float16.
                if in_half and not all(wait().isfinite().all() for wait in waits):
                    with self._precisely():
                        waits, _ = start_batch(batch, in_half=False)
                states += zip(*(wait().float().split(lengths) for wait in waits), strict=True)
            by_index = dict(zip(order, states, strict=True))
            return [list(by_index[index]) for index in range(len(signals))]

        return finish

    def _joint_pass(
        self, companion: "Encoder | None"
    ) -> Callable[[Sequence[Tensor]], tuple[list[Tensor], list[int]]]:
        """Return the function from signals to each encoder's padded states, and their lengths."""
        network = self.network
        theirs = companion.layers if companion else []
        shared = (self.shared_layers(companion) if companion else None) or 0
        lower = [layer for layer in theirs if layer <= shared]
        upper = theirs[len(lower) :]
        if companion:
            companion.device = self.device
        branch = companion.network if companion and upper else None
        wanted = {*self.layers, *lower, *([shared] if upper else [])}

        def encode(signals: Sequence[Tensor]) -> tuple[list[Tensor], list[int]]:
            hidden, lengths = network.embedded(signals)
            states = network.states(hidden, lengths, wanted)
            outputs = [torch.cat([states[layer] for layer in self.layers], 2)]
            if branch:
                states |= branch.states(states[shared], lengths, upper, shared)
            if theirs:
                outputs.append(torch.cat([states[layer] for layer in theirs], 2))
            return outputs, lengths

        return encode

    @contextmanager
    def _precisely(self) -> Iterator[None]:
        with exact_products(self.device), exact_convolutions(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Support for mismatched")  # From within WavLM.
            yield


def long_enough(signal: Tensor) -> Tensor:
    """Return a signal, filled up with silence if it is too short for an encoder."""
    return torch.nn.functional.pad(signal, (0, max(0, MIN_SAMPLES - len(signal))))


def serialized(tensors: Mapping[str, Tensor]) -> bytes:
    """Return a safetensors file, in half precision where that loses nothing."""
    return safetensors.torch.save(
        {
            name: (x.half() if x.half().float().equal(x) else x.clone()).contiguous()
            for name, x in tensors.items()
        }
    )
