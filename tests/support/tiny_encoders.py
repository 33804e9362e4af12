"""Encoders of each supported architecture, with random weights and a few thousand parameters."""

import torch

TRANSFORMER = {
    "hidden_size": 32,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "intermediate_size": 48,
}
CONVOLUTIONAL = {
    **TRANSFORMER,
    "conv_dim": (16,) * 7,
    "num_conv_pos_embeddings": 16,
    "num_conv_pos_embedding_groups": 2,
}
STABLE = {"do_stable_layer_norm": True, "feat_extract_norm": "layer", "conv_bias": True}
WHISPER = {
    "d_model": 64,
    "encoder_layers": 3,
    "num_hidden_layers": 3,
    "decoder_layers": 1,
    "encoder_attention_heads": 2,
    "decoder_attention_heads": 2,
    "encoder_ffn_dim": 64,
    "decoder_ffn_dim": 8,
    "init_std": 0.1,
    "vocab_size": 8,
    "suppress_tokens": None,
    "begin_suppress_tokens": None,
    **dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"), 1),
}
# The class that such a model is published as, and its settings.
ARCHITECTURES = {
    "whisper": ("WhisperForConditionalGeneration", WHISPER),
    "whisper-large-v3": ("WhisperModel", WHISPER | {"num_mel_bins": 128}),
    "wav2vec2": ("Wav2Vec2ForCTC", CONVOLUTIONAL),
    "xls-r": ("Wav2Vec2ForPreTraining", CONVOLUTIONAL | STABLE),
    "mms": ("Wav2Vec2ForCTC", CONVOLUTIONAL | STABLE | {"adapter_attn_dim": 4}),
    "hubert": ("HubertModel", CONVOLUTIONAL),
    "hubert-large": ("HubertModel", CONVOLUTIONAL | STABLE),
    "wavlm": ("WavLMModel", CONVOLUTIONAL),
    "wavlm-large": ("WavLMModel", CONVOLUTIONAL | STABLE),
    "w2v-bert": ("Wav2Vec2BertModel", TRANSFORMER | {"conv_depthwise_kernel_size": 5}),
    "omnilingual": ("OmniASRForCTC", {"audio_config": CONVOLUTIONAL, "vocab_size": 8}),
}


def save_tiny_encoder(folder, architecture="whisper", seed=0, **sizes):
    """Write one as transformers does, and return it."""
    import transformers

    name, settings = ARCHITECTURES[architecture]
    kind = getattr(transformers, name)
    torch.manual_seed(seed)
    model = kind(kind.config_class(**settings | sizes)).eval()
    model.save_pretrained(folder)
    return model
