"""Which layers of which encoder `fine_tune` puts its head on."""

import torch

from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import describe_encoder
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.fine_tuning_config import HEAD_DEPTHS


def scorer_front_end(
    config: PipelineConfig, pipeline: FeaturePipeline, device: torch.device
) -> EncoderFrontEnd:
    """Return the untuned layers of the head, at the frame rate of the Gaussians' features."""
    front_end = pipeline.front_end
    if isinstance(front_end, EncoderFrontEnd) and front_end.companion and not config.start:
        return front_end.companion
    return _pretrained(config, 1 / front_end.frame_rate, device)


def head_front_end(config: PipelineConfig, gaussians: EncoderFrontEnd) -> EncoderFrontEnd | None:
    """Return the head's layers if they stay frozen, to be cached with the Gaussians'."""
    encoder = gaussians.encoder
    assert config.fine_tune is not None
    if config.fine_tune.suited_to(encoder.width, encoder.device).tuned_layers:
        return None
    return _pretrained(config, gaussians.hop, encoder.device, gaussians)


def _pretrained(
    config: PipelineConfig, hop: float, device: torch.device, loaded: EncoderFrontEnd | None = None
) -> EncoderFrontEnd:
    features = config.features.for_device(device)
    assert config.fine_tune is not None
    source = describe_encoder(str(features.model))
    settings = config.fine_tune.suited_to(source.width, device)
    layers = source.layers(list(filter(None, settings.layer)), HEAD_DEPTHS[str(settings.head)])
    if loaded and layers[-1] <= loaded.encoder.layers[-1]:
        encoder = loaded.encoder.up_to(layers)
    else:
        encoder = features.encoder(layers, device)
    return EncoderFrontEnd(encoder, features.sample_rate, hop, features.chunk_seconds)
