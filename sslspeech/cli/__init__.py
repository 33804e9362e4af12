"""The `sslspeech` command."""
