"""The Hydra configs; the wheel carries them as `sslspeech.configs`."""
