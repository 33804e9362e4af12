"""Expanding rows for scoring, on the CPU."""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def expand_rows(
    rows: np.ndarray, center: np.ndarray, scale: np.ndarray, lags: int, out: np.ndarray, width: int
) -> None:
    """Write `Scorer`'s expansion of `rows` to the flat `out`, which must be zero in its padding.

    The products are those of features up to `lags` - 1 apart, around a circle.
    """
    size = len(center)
    for n in range(len(rows)):
        row = out[n * width :]
        for k in range(size):
            row[k] = (rows[n, k] - center[k]) / scale[k]
        row[size] = 1
        for lag in range(lags):
            products, ahead = row[(lag + 1) * size + 1 :], row[lag:]
            for k in range(size - lag):
                products[k] = row[k] * ahead[k]
            for k in range(lag):
                products[size - lag + k] = row[size - lag + k] * row[k]
