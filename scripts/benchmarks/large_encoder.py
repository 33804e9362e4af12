"""The encoder of `features=whisper_large` on real speech, in int8 beside bfloat16 and float32."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from benchmarks.measuring import median_seconds
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.readers import read_corpus
from sslspeech.features.encoders.components import normalized
from sslspeech.features.encoders.encoder import SAMPLE_RATE, Encoder
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.features.settings import LARGE_WHISPER, LARGE_WHISPER_LAYER
from sslspeech.recognition.stages.encoder import fastest_precision
from sslspeech.runtime.devices import CPU

CLIPS, CLIP_SECONDS = 4, 2.5


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    """Encode a few clips of Mboshi, and compare the states as a head sees them: standardized."""
    exact = load_encoder(LARGE_WHISPER, [LARGE_WHISPER_LAYER])
    encoders = {"float32": exact, "int8": replace(exact, int8=True)}
    utterances = read_corpus(locate("mboshi")).utterances[::1000][:CLIPS]
    signals = [
        read_audio(u.audio, SAMPLE_RATE)[: int(CLIP_SECONDS * SAMPLE_RATE)] for u in utterances
    ]
    states: dict[str, torch.Tensor] = {}

    def encode(name: str) -> None:
        states[name] = normalized(torch.cat(encoders[name](signals)), 1)

    calls: dict[str, Any] = {name: partial(encode, name) for name in encoders}
    if fastest_precision(CPU) != "32-true":
        calls["bfloat16"] = _in_bfloat16(exact, signals)
    seconds = median_seconds(calls, repeats)
    own = seconds.pop("int8")
    mean, deviation = states["float32"].mean(0), states["float32"].std(0)
    first, second = ((states[name] - mean) / deviation for name in encoders)
    return {
        "seconds": round(own, 2),
        "times_real_time": round(sum(map(len, signals)) / SAMPLE_RATE / own, 1),
        "cosine": round(float(torch.cosine_similarity(first, second).mean()), 4),
        "speedup": {name: round(value / own, 1) for name, value in seconds.items()},
    }


def _in_bfloat16(encoder: Encoder, signals: Sequence[torch.Tensor]) -> Callable[[], object]:
    """Return a call that encodes the signals with matrices that are kept in bfloat16."""
    network = encoder.new_network()
    for module in network.layers.modules():
        if isinstance(module, torch.nn.Linear):
            module.bfloat16()

    @torch.no_grad()
    @torch.autocast("cpu", torch.bfloat16)
    def encode() -> object:
        hidden, lengths = network.embedded(signals)
        return network.states(hidden.float(), lengths, encoder.layers)

    return encode
