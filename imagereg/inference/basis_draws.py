"""Summaries of maps whose draws are held as coefficients on a basis."""

import numpy as np

from imagereg.data.images.blocks import blocks
from imagereg.results.maps import STORED_PROB, interval

SUMMARIES = ("mean", "sd", "lower", "upper")


def summarise_on_basis(
    coef: np.ndarray, basis: np.ndarray, prob: float = STORED_PROB
) -> np.ndarray:
    """The `SUMMARIES` as (4, ..., location), from (draw, ..., function) coefficients."""
    mean, parts = coef.mean(axis=0, dtype=float), []
    # Deviations from the mean lose nothing in single precision.
    centred = (coef - mean).astype(np.float32)
    for block in blocks(len(basis), coef[..., 0].size):
        centre, draws = mean @ basis[block].T, np.tensordot(centred, basis[block].T, 1)
        parts.append([centre, draws.std(axis=0, dtype=float), *centre + interval(draws, prob)])
    return np.concatenate(parts, axis=-1)
