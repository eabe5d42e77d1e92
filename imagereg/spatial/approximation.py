"""What a basis cannot follow: how large the remainder of a map is, around each location.

A map is its fit on a basis plus a remainder δ(v) ~ N(0, τ²(v)). The gap d from that fit to least
squares is δ plus noise of variance s², so δ | d ~ N(w d, w s²) with w = τ² / (τ² + s²)
(Fay and Herriot 1979). At w = 0 the basis is trusted, and at w = 1 least squares takes over.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

NULL_MAPS = 32

# The chance of finding a remainder in a map that has none, and of counting a cell in one that has.
_LEVEL = 0.05
_NEIGHBOURS = 21
_LARGEST_T = 1e4


class Layout(NamedTuple):
    """Which locations lie together."""

    order: np.ndarray  # (location,): halving it again and again gives compact cells
    neighbours: np.ndarray  # (location, neighbour)


def layout_of(coords: np.ndarray) -> Layout:
    """The leaves of a k-d tree in order, and each location's nearest."""
    tree = KDTree(coords, leafsize=1)
    nearest = tree.query(coords, min(_NEIGHBOURS, len(coords)))[1]
    return Layout(tree.indices, nearest.reshape(len(coords), -1))


def remainder_weight(
    layout: Layout, fit: np.ndarray, t: np.ndarray, dof: np.ndarray | float, null: np.ndarray
) -> np.ndarray:
    """w over location, from the gap's t = d/s and (draw, location) maps of its noise over s.

    Locations are pooled in cells of every size, by place and by how steep the fit is there, since
    a basis fails at edges. τ²/s² is the largest clear excess of t² among the cells that hold a
    location. It is zero everywhere unless some cell stands out among all of them.
    """
    tail = np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300)
    squares = np.square(np.c_[special.ndtri(tail), t.clip(-_LARGEST_T, _LARGEST_T), null.T])
    steepness = fit[layout.neighbours].std(axis=1)
    # Rounding keeps the order of equal values the same in any units.
    steepness = np.round(steepness / (steepness.max() or 1), 4)
    ratio, p_values = np.ones(len(t)), []
    for order in (layout.order, np.argsort(steepness, kind="stable")):
        largest, p_value = _scan(squares[order])
        ratio[order] = np.maximum(ratio[order], largest)
        p_values.append(p_value)
    return 1 - 1 / ratio if 2 * min(p_values) < _LEVEL else np.zeros(len(t))


def _scan(squares: np.ndarray) -> tuple[np.ndarray, float]:
    """Each place's largest clear mean of t² over nested cells, and Bonferroni's p-value for all.

    The columns are z², t² and the null maps' squares. A cell's mean of z² is taken as a scaled χ²
    with the variance that the null maps show, which allows for correlated noise.
    """
    size, totals = len(squares), np.pad(squares, ((1, 0), (0, 0))).cumsum(axis=0)
    ratio, smallest, levels = np.ones(size), 1.0, (size - 1).bit_length() + 1
    edges = np.array([0, size])
    for _ in range(levels):
        counts = np.diff(edges)
        means = np.diff(totals[edges], axis=0) / counts[:, None]
        freedom = np.clip(2 / max(np.square(means[:, 2:] - 1).mean(), 1e-12), 1, counts.mean())
        clear = freedom * means[:, 0] > special.chdtri(freedom, _LEVEL)
        ratio = np.maximum(ratio, np.repeat(np.where(clear, means[:, 1], 1), counts))
        p_value = special.chdtrc(freedom, freedom * means[:, 0].max())
        smallest = min(smallest, p_value * len(counts) * levels)
        edges = np.union1d(edges, edges[:-1] + counts // 2)
    return ratio, smallest
