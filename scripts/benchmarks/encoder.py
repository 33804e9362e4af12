"""The default encoder on real speech, beside transformers' own forward pass of the same layers."""

import os
import tempfile
from typing import Any

import torch
import transformers
from omegaconf import OmegaConf

from benchmarks.measuring import median_seconds
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.readers import read_corpus
from sslspeech.features.encoders.encoder import SAMPLE_RATE
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.training.configs import CONFIGS

UTTERANCES, PEER_UTTERANCES = 128, 8


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    """From AN4's files to frames, with an empty cache. The peer starts from samples in memory.

    transformers pads each utterance to 30 s, so it is timed on a few, and compared by their rate.
    """
    name = OmegaConf.load(CONFIGS / "features/whisper.yaml")["model"]  # type: ignore[index]
    encoder, corpus = load_encoder(name), read_corpus(locate("an4"))
    encoder.device = device
    utterances = corpus.utterances[:: len(corpus.utterances) // UTTERANCES][:UTTERANCES]
    signals = [read_audio(u.audio, SAMPLE_RATE).numpy() for u in utterances]
    few = signals[:: UTTERANCES // PEER_UTTERANCES]
    extractor = transformers.WhisperFeatureExtractor.from_pretrained(name)
    peer = transformers.WhisperModel.from_pretrained(name, dtype=torch.float32).encoder
    del peer.layers[encoder.layers[-1] :]

    def ours() -> None:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["SSLSPEECH_CACHE"] = cache
            list(EncoderFrontEnd(encoder)(utterances))

    @torch.no_grad()
    def theirs() -> None:
        peer(extractor(few, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features)

    seconds = median_seconds({"sslspeech": ours, "transformers": theirs}, repeats)
    rate = sum(map(len, signals)) / SAMPLE_RATE / seconds["sslspeech"]
    peer_rate = sum(map(len, few)) / SAMPLE_RATE / seconds["transformers"]
    return {
        "encoder": f"{name}, layer {encoder.layers[-1]}",
        "seconds": round(seconds["sslspeech"], 2),
        "times_real_time": round(rate, 1),
        "speedup": {"transformers": round(rate / peer_rate, 1)},
    }
