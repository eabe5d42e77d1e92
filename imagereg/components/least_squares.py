"""The step of least squares that takes the fit from the values, for large arrays."""

import numpy as np

_CACHED_ENTRIES = 2**15


def subtract_product(values: np.ndarray, design: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """values − design · coef, in place and in pieces that stay in the cache.

    SciPy's BLAS could do it in one call, but its threads and those of NumPy's then slow each other.
    """
    step = max(_CACHED_ENTRIES // max(values.shape[1], 1), 1)
    for start in range(0, len(values), step):
        values[start : start + step] -= design[start : start + step] @ coef
    return values
