"""The `sslspeech` command."""

import os

# Idle OpenMP threads spin for milliseconds by default, which takes cores from the compiled kernels'
# own threads. This is read when torch loads.
os.environ.setdefault("GOMP_SPINCOUNT", "5000")
