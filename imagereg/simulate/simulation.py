"""What every simulator returns, and the noise that several use."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from imagereg.data.study import Study
from imagereg.spatial.domain import Domain


class Simulation(NamedTuple):
    """A study, and the values that made it. `truth["coef"]` has the dims of a result's maps."""

    study: Study
    truth: xr.Dataset


def truth_maps(coef: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A truth that holds one (location,) map for each term."""
    values = np.stack(list(coef.values()))
    labels = {"term": list(coef), "location": np.arange(values.shape[1])}
    return xr.Dataset({"coef": (("term", "location"), values)}, labels)


def smooth_noise(rng: np.random.Generator, number: int, domain: Domain, width: float) -> np.ndarray:
    """(number, location) fields of unit variance: white noise blurred by `width` voxels."""
    if not width:
        return rng.standard_normal((number, domain.size), np.float32)
    margin = int(2 * width) + 1
    mask = np.pad(domain.mask, margin)
    impulse = np.zeros(mask.shape)
    impulse.flat[0] = 1
    sd = np.linalg.norm(ndimage.gaussian_filter(impulse, width, mode="wrap"))
    fields = np.empty((number, domain.size), np.float32)
    for field in fields:
        white = rng.standard_normal(mask.shape, np.float32)
        field[:] = ndimage.gaussian_filter(white, width, mode="wrap")[mask] / sd
    return fields
