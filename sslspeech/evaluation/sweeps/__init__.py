"""Comparing the finished jobs of sweeps, as `sslspeech summarize` does."""
