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
        thresholds = np.linspace(0, height.max(), _STEPS + 1)[1:]
        level = np.searchsorted(thresholds, height, "right")  # how many a location passes
        side = np.sign(values).astype(np.int8) * (level > 0)
        alike = np.flatnonzero(side[self._ends[0]] * side[self._ends[1]] > 0)
        first, second = (end[alike] for end in self._ends)
        rising = height[first] < height[second]
        low, high = np.where(rising, first, second), np.where(rising, second, first)
        basin, peaks = _basins(low, high, height)

        # A node for each basin at each threshold that its peak passes, lowest first.
        depth = level[peaks]
        start, nodes = np.cumsum(depth) - depth, int(depth.sum())
        owner, passing = np.repeat(np.arange(len(peaks)), depth), level > 0
        top = (start[basin] + level - 1)[passing]
        above = np.r_[np.bincount(top, minlength=nodes)[::-1].cumsum()[::-1], 0]
        members = above[:-1] - above[start + depth][owner]

        one, other, shared = _passes(basin[low], basin[high], level[low], len(peaks))
        step = np.arange(shared.sum()) - np.repeat(np.cumsum(shared) - shared, shared)
        links = tuple(np.repeat(start[end], shared) + step for end in (one, other))
        graph = sparse.csr_array((np.ones(len(step)), links), shape=(nodes, nodes))
        cluster = connected_components(graph, directed=False)[1]
        size = np.bincount(cluster, members)[cluster]
        gains = np.sqrt(size) * thresholds[np.arange(nodes) - start[owner]] ** 2
        total, scores = np.r_[0, gains.cumsum()], np.zeros(len(values))
        scores[passing] = total[top + 1] - total[start[basin[passing]]]
        return scores * side


def _basins(low: np.ndarray, high: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the locations by the peak that steepest ascent along these edges leads to."""
    best, uphill = height.copy(), np.arange(len(height))
    np.maximum.at(best, low, height[high])
    steepest = np.flatnonzero((height[high] == best[low]) & (height[high] > height[low]))
    uphill[low[steepest]] = high[steepest]
    is_peak = best == height
    while not is_peak[uphill].all():
        uphill = uphill[uphill]
    return (np.cumsum(is_peak) - 1)[uphill], np.flatnonzero(is_peak)


def _passes(
    one: np.ndarray, other: np.ndarray, level: np.ndarray, basins: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fewest edges between basins that join the same ones at every level, and their levels."""
    between = np.flatnonzero(one != other)
    one, other, level = one[between], other[between], level[between]
    pairs = np.minimum(one, other) * basins + np.maximum(one, other)
    pairs, cost = np.divmod(np.sort(pairs * _STEPS + _STEPS - level), _STEPS)
    highest = np.diff(pairs, prepend=-1) > 0
    ends = tuple(end.astype(np.int32) for end in np.divmod(pairs[highest], basins))
    tree = minimum_spanning_tree(sparse.csr_array((cost[highest] + 1, ends), (basins, basins)))
    tree = tree.tocoo()
    return tree.row, tree.col, _STEPS + 1 - tree.data.astype(int)
