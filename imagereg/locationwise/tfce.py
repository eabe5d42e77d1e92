"""Threshold-free cluster enhancement (Smith and Nichols 2009) on a grid, a mesh or points.

    TFCE(j) = Σ_h √(size of j's cluster at threshold h) · h²

As in nilearn and fslmaths, h takes 100 even steps up to the map's largest size, the sum is not
multiplied by the step, and each sign forms its own clusters.

A location is joined to the peak above it at every threshold that it passes. So clusters are unions
of the peaks' basins, and are found for all thresholds at once on the small graph of the basins.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from imagereg.spatial.domain import Domain
from imagereg.spatial.graph import neighbour_weights

_STEPS = 100


class Enhancer:
    """Voxels touch by their faces. Vertices and points have the neighbours of their graph."""

    def __init__(self, domain: Domain) -> None:
        first, second = (a.astype(np.intp) for a in neighbour_weights(domain).nonzero())
        if domain.kind == "grid":
            voxels = np.argwhere(domain.mask)
            by_face = np.abs(voxels[first] - voxels[second]).sum(axis=1) == 1
            first, second = first[by_face], second[by_face]
        self._ends = first[first < second], second[first < second]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The signed scores of a (location,) map."""
        height = np.abs(values, dtype=float)
        if not height.any():
            return height
        thresholds = np.linspace(0, height.max(), _STEPS + 1)
        level = np.rint(height / thresholds[1]).astype(np.intp)
        level -= thresholds[level] > height  # how many thresholds above zero a location passes
        side = np.sign(values).astype(np.int8) * (level > 0)
        alike = np.flatnonzero(side.take(self._ends[0]) * side.take(self._ends[1]) > 0)
        first, second = (end.take(alike) for end in self._ends)
        # Of equal heights the later location counts as the higher, so no path is a loop.
        swap = (second - first) * (height.take(first) > height.take(second))
        low, high = first + swap, second - swap
        basin, peaks = _basins(low, high, len(values))

        # A node for each basin at each threshold that its peak passes, lowest first.
        depth = level[peaks]
        start, nodes = np.cumsum(depth) - depth, int(depth.sum())
        owner, passing = np.repeat(np.arange(len(peaks)), depth), level > 0
        top = (start[basin] + level - 1)[passing]
        above = np.r_[np.bincount(top, minlength=nodes)[::-1].cumsum()[::-1], 0]
        members = above[:-1] - above[start + depth][owner]

        one, other, shared = _passes(basin, low, high, level, len(peaks))
        step = np.arange(shared.sum()) - np.repeat(np.cumsum(shared) - shared, shared)
        links = tuple(np.repeat(start[end], shared) + step for end in (one, other))
        graph = sparse.csr_array((np.ones(len(step)), links), shape=(nodes, nodes))
        cluster = connected_components(graph, directed=False)[1]
        size = np.bincount(cluster, members)[cluster]
        gains = np.sqrt(size) * thresholds[np.arange(nodes) - start[owner] + 1] ** 2
        total, scores = np.r_[0, gains.cumsum()], np.zeros(len(values))
        scores[passing] = total[top + 1] - total[start[basin[passing]]]
        return scores * side


def _basins(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the locations by a peak that these rising edges lead to, and list the peaks."""
    uphill = np.arange(size)
    uphill[low] = high
    is_peak = uphill == np.arange(size)
    while not is_peak.take(uphill).all():
        uphill = uphill.take(uphill)
    return (np.cumsum(is_peak) - 1).take(uphill), np.flatnonzero(is_peak)


def _passes(
    basin: np.ndarray, low: np.ndarray, high: np.ndarray, level: np.ndarray, basins: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fewest edges between basins that join the same ones at every level, and their levels."""
    one, other = basin.take(low), basin.take(high)
    between = np.flatnonzero(one != other)
    one, other, level = one.take(between), other.take(between), level.take(low.take(between))
    pairs = np.minimum(one, other) * basins + np.maximum(one, other)
    keys = np.sort(pairs * _STEPS + _STEPS - level)
    pairs, cost = np.divmod(keys[np.diff(keys // _STEPS, prepend=-1) > 0], _STEPS)
    ends = tuple(end.astype(np.int32) for end in np.divmod(pairs, basins))
    tree = minimum_spanning_tree(sparse.csr_array((cost + 1, ends), (basins, basins)))
    tree = tree.tocoo()
    return tree.row, tree.col, _STEPS + 1 - tree.data.astype(int)
