"""Discoveries at a false discovery rate, and the q-values that models store for them."""

import numpy as np
import xarray as xr

from imagereg.messages import InputError, require_between
from imagereg.results.container import Result, group


def discoveries(idata: Result, fdr: float = 0.05) -> xr.DataArray:
    """Booleans over (term, location), with at most a share `fdr` expected false in each map.

    Each model's card says how its error rate is estimated.
    """
    require_between("fdr", fdr, 0, 1)
    summary = group(idata, "maps")
    if "q_value" not in summary:
        raise InputError(f"{idata.attrs['model']} tests no location, so it makes no discoveries.")
    return (summary["q_value"] <= fdr).rename("discoveries")


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """q-values along the last axis (Benjamini and Hochberg 1995). Inputs above 1 are allowed."""
    order = np.argsort(p_values, axis=-1)
    size = p_values.shape[-1]
    ratios = np.take_along_axis(p_values, order, -1) * size / np.arange(1, size + 1)
    smallest = np.minimum.accumulate(ratios[..., ::-1], axis=-1)[..., ::-1]
    return np.minimum(_unsort(smallest, order), 1)


def bayesian_q_values(error_probability: np.ndarray) -> np.ndarray:
    """q-values along the last axis: the mean error probability of those at least as sure."""
    order = np.argsort(error_probability, axis=-1)
    ranked = np.take_along_axis(error_probability, order, -1)
    running = np.cumsum(ranked, axis=-1) / np.arange(1, ranked.shape[-1] + 1)
    # Tied locations enter together, so all take the value at the end of their run.
    tied = np.diff(ranked, append=np.inf) == 0
    ends = np.minimum.accumulate(np.where(tied, np.inf, running)[..., ::-1], axis=-1)[..., ::-1]
    return _unsort(ends, order)


def _unsort(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    restored = np.empty_like(values)
    np.put_along_axis(restored, order, values, -1)
    return restored
