"""The `sslspeech` command."""

import atexit
import gc
import os

# Idle OpenMP threads spin for milliseconds by default, which takes cores from the compiled kernels'
# own threads. This is read when torch loads.
os.environ.setdefault("GOMP_SPINCOUNT", "5000")

# Importing torch and numba makes a million objects that last. Searching them for cycles again and
# again, and once more at exit, takes longer than transcribing a short file.
gc.set_threshold(50_000)
atexit.register(gc.freeze)
