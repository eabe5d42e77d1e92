"""The tests of an image outcome's locations. A flat intercept keeps those of least squares."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse, stats

from imagereg.components.matrices import symmetric_root
from imagereg.inference.trace import Arrays
from imagereg.locationwise.errors import Errors
from imagereg.locationwise.multiple_testing import benjamini_hochberg, joined_q_values
from imagereg.models.stcar.discovery import neighbour_weighted, spatial_q_values
from imagereg.models.stcar.image_on_scalar.maps import Maps


def plain_tests(maps: Maps, errors: Errors, average: sparse.csr_array) -> Arrays:
    """Least squares' t tests, weighted by their neighbours' evidence."""
    q_values, shown = benjamini_hochberg(errors.p_value), slice(-len(maps.unit), None)
    q_values[shown] = spatial_q_values(errors.t[shown], errors.dof[shown], maps.probes, average)
    return {"p_value": errors.p_value, "q_value": q_values}


class AdjustedTests(NamedTuple):
    """Of least squares less the subject effects that the fit can tell from the maps."""

    t: np.ndarray  # (term, location), like the others
    p_value: np.ndarray
    weighted: np.ndarray  # the p-value, over a weight from the neighbours' evidence


def adjusted_tests(
    maps: Maps, errors: Errors, square: np.ndarray, average: sparse.csr_array
) -> AdjustedTests:
    """A t test at each location, for each map that has the prior.

    Subject effects are read from where the sparse part is small, with weights 1 / (1 + Eβ²), and
    `square` is that Eβ². Where they cannot be told from a patch, they stay in its error. Otherwise
    a patch of smooth noise that the sparse part took for an effect would look too sure.
    """
    likelihood, components = maps.likelihood, maps.noise.components
    assert likelihood.dense is not None
    identity, single = np.eye(len(components)), components.astype(maps.probes.dtype)
    probes, outside = maps.off_patterns(maps.probes)
    weights = 1 / (1 + square)
    t, p_values, by_neighbours = map(np.array, (errors.t, errors.p_value, errors.p_value))
    rng = np.random.default_rng(0)
    for term, row in enumerate(range(-len(maps.unit), 0)):
        shared, dense = np.diag(likelihood.variances[term]), likelihood.dense.root[term]
        weighted, estimate = components * weights[term], likelihood.estimate[term]
        information = weighted @ components.T
        gain = shared @ np.linalg.inv(identity + information @ (shared + dense @ dense.T))
        reader, taken = gain @ weighted, gain @ information
        # The statistic is linear. Its error along V is the model's, and off V that of real noise.
        along = (identity - taken) @ (shared + identity) @ (identity - taken).T
        along += taken @ dense @ (taken @ dense).T
        off = probes - probes @ reader.T.astype(probes.dtype) @ single
        variance = np.einsum("lj,lj->j", along @ components, components)
        variance += outside * np.square(off).sum(axis=0)
        t[row] = (estimate - reader @ estimate @ components) / np.sqrt(variance)
        p_values[row] = 2 * stats.t.sf(np.abs(t[row]), errors.dof[row])
        null = off + rng.normal(size=(len(off), len(along))) @ symmetric_root(along).T @ components
        by_neighbours[row] = neighbour_weighted(p_values[row], t[row], null, average)
    return AdjustedTests(t, p_values, by_neighbours)


def q_values(adjusted: AdjustedTests, plain: Errors, intervals: xr.Dataset) -> np.ndarray:
    """Join each location's two tests. docs/benchmarks.md measures the rate.

    An effect along the noise's own patterns is partly taken out with them, and there the plain
    test is the stronger. The added test pays Bonferroni's factor for being a second one.
    """
    tests = (adjusted.t, 2 * adjusted.weighted), (plain.t, plain.p_value)
    return joined_q_values(tests, intervals["lower"], intervals["upper"])
