"""Family-wise p-values from the expected Euler characteristic of a smooth Gaussian field."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from imagereg.spatial.domain import Domain
from imagereg.spatial.surface import sides_of

# Below this height the Euler characteristic counts holes as well as peaks.
_LOWEST_HEIGHT = 2.0


def curvatures(domain: Domain, fields: np.ndarray) -> np.ndarray:
    """The Lipschitz-Killing curvatures L₀ to L₃, from (draw, location) standard normal fields.

    A field's Euler characteristic at height u is the signed count of cells whose lowest corner
    is above u. Its mean is Σ L_d ρ_d(u), and the ρ_d are orthogonal Hermite functions, so each
    L_d is a projection. Neither stationarity nor isotropy is assumed.
    """
    dimension = 2 if domain.kind == "surface" else int((np.array(domain.mask.shape) > 1).sum())
    totals = np.zeros(4)
    for sign, lowest in _cells(domain, fields):
        x = lowest[np.isfinite(lowest)].astype(float)
        squares = x @ x
        totals += sign * np.array([x.size, x.sum(), squares - x.size, (x * x) @ x - 3 * x.sum()])
    scale = np.array([(2 * np.pi) ** (d / 2) / math.factorial(d) for d in range(4)])
    return np.where(np.arange(4) <= dimension, scale * totals / len(fields), 0)


def familywise_p_values(domain: Domain, p_value: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Correct a (location,) map of two-sided p-values, given fields like its null statistic.

    Bonferroni's bound is used where it is smaller, and on points, which form no cells.
    """
    bound = np.minimum(p_value * domain.size, 1)
    if domain.kind in ("points", "profiles"):
        return bound
    height, sizes = stats.norm.isf(np.maximum(p_value, 1e-300) / 2), curvatures(domain, fields)
    sizes = np.maximum(sizes, [1, 0, 0, 0])
    expected = sizes[0] * p_value
    for d in (1, 2, 3):
        density = special.eval_hermitenorm(d - 1, height) * stats.norm.pdf(height)
        expected = expected + 2 * sizes[d] * density / (2 * np.pi) ** (d / 2)
    return np.where(height > _LOWEST_HEIGHT, np.minimum(expected, bound), bound)


def _cells(domain: Domain, fields: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """For each kind of cell, its sign and the fields' least corner values; NaN off the mask."""
    full = domain.scatter(fields)
    if domain.faces is not None:
        yield 1, fields
        yield -1, full[:, np.unique(sides_of(domain.faces), axis=0)].min(axis=-1)
        yield 1, full[:, domain.faces].min(axis=-1)
        return
    for spans in itertools.product((False, True), repeat=domain.mask.ndim):
        lowest = full
        for axis in np.flatnonzero(spans) + 1:
            before = (slice(None),) * axis
            lowest = np.minimum(lowest[*before, 1:], lowest[*before, :-1])
        yield (-1) ** sum(spans), lowest
