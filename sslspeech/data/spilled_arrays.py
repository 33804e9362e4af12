"""Samples and features that exist only in memory, kept as files in the cache."""

import io
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from sslspeech.errors import InputError
from sslspeech.runtime.cache import keep_input


def keep_samples(samples: Any, sample_rate: object) -> Path:
    """Return a WAV file of an array or a tensor. Of two axes, the shorter holds the channels."""
    if not isinstance(sample_rate, Real) or not 1 <= float(sample_rate) < 2**31:
        raise InputError(f"samples need their sample_rate in Hz, not {sample_rate!r}")
    if hasattr(samples, "detach"):
        samples = samples.detach().cpu()
        samples = samples.float() if samples.is_floating_point() else samples
    values = np.asarray(samples)
    if values.ndim not in (1, 2) or not values.size or values.dtype.kind not in "fi":
        raise InputError(f"samples must be numbers [samples], not {values.dtype} {values.shape}")
    if values.dtype.kind == "i":
        values = values / -float(np.iinfo(values.dtype).min)
    if not np.isfinite(values).all():
        raise InputError("some of its samples are not finite")
    if values.ndim == 2 and values.shape[0] < values.shape[1]:
        values = values.T
    from scipy.io import wavfile

    # libsndfile would put the time in the header, and so give equal samples different names.
    stream = io.BytesIO()
    wavfile.write(stream, round(float(sample_rate)), np.ascontiguousarray(values, np.float32))
    return keep_input(stream.getvalue())


def keep_features(frames: np.ndarray) -> Path:
    """Return a `.npy` file of features [T, F]."""
    stream = io.BytesIO()
    np.save(stream, np.ascontiguousarray(frames, np.float32))
    return keep_input(stream.getvalue(), ".npy")
