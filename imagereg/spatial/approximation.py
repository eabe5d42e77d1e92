"""The local variance of the part of a map that a basis cannot represent.

A map is its fit on a basis plus a remainder δ(v) ~ N(0, τ²(v)). The gap d from that fit to least
squares is δ plus noise of variance s², so δ | d ~ N(w d, w s²) with w = τ² / (τ² + s²)
(Fay and Herriot 1979). At w = 0 the basis is trusted, and at w = 1 least squares takes over.

τ²/s² follows a hidden Markov tree (Crouse, Nowak and Baraniuk 1998): the locations are halved
again and again, and each half keeps its parent's value or, with a chance that is learned for each
depth, draws a new one. So an edge is resolved to a pixel, and a faint error pooled over thousands.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

# How many maps of pure noise to give `remainder_weight`.
NULL_MAPS = 32

# The chance of finding a remainder in a map that has none.
_LEVEL = 0.05
_NEIGHBOURS = 21  # in a plane, a 5 × 5 square without its corners
_LARGEST_T = 1e3
# The least τ²/s² above zero, and the factor from one value to the next. At sharp edges,
# 1/4 and 16 give BPST up to 0.3% and 3% more MSE.
_SMALLEST_RATIO = 1 / 64
_RATIO_STEP = 4
_EM_STEPS = 20


class Layout(NamedTuple):
    """A binary tree over the locations, and each one's nearest neighbours.

    In a tree, cell j of the 2ᵏ at one depth has the halves j and j + 2ᵏ. So the cells of a depth
    are made of the two halves of the array below.
    """

    leaves: np.ndarray  # (location,): its place in a binary tree whose cells are compact
    neighbours: np.ndarray  # (neighbour, location)


def layout_of(coords: np.ndarray, mask: np.ndarray | None = None) -> Layout:
    """A balanced k-d tree, and each location's nearest. A grid's `mask` saves the search."""
    if mask is not None:
        return Layout(_leaves(coords), _nearest_on_grid(coords, mask.squeeze()))
    nearest = KDTree(coords).query(coords, min(_NEIGHBOURS, len(coords)))[1]
    return Layout(_leaves(coords), nearest.reshape(len(coords), -1).T)


def remainder_weight(
    layout: Layout, fit: np.ndarray, t: np.ndarray, dof: np.ndarray | float, null: np.ndarray
) -> np.ndarray:
    """w over location, from the gap's t = d/s and (draw, location) maps of its noise over s.

    One tree pools locations by place, and another by how steep the fit is there, since a basis
    fails at edges. w is the larger of their posterior means. It is zero everywhere unless some
    cell's gaps stand out from the noise. Without the second tree, BPST's false share of
    discoveries at sharp edges is 0.07, and with it 0.04.
    """
    steepness = fit[layout.neighbours].std(axis=0)
    # Rounding keeps the order of equal values the same in any units.
    steepness = np.rint(1e4 * steepness / (steepness.max() or 1)).astype(np.int16)
    ranked = np.empty(len(t), int)
    ranked[np.argsort(steepness, kind="stable")] = _leaves_in_order(len(t))
    trees, excess = (layout.leaves, ranked), np.empty((len(t), 1 + len(null)), np.float32)
    excess[:, 0] = special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300))
    excess[:, 1:] = null.T
    np.square(excess, out=excess)
    excess -= 1
    if all(len(trees) * _scan(leaves, excess) >= _LEVEL for leaves in trees):
        return np.zeros(len(t))
    squared = np.minimum(np.square(t), _LARGEST_T**2)
    steps = np.log(squared.max() / _SMALLEST_RATIO) / np.log(_RATIO_STEP)
    spread = 1 + np.r_[0, _SMALLEST_RATIO * _RATIO_STEP ** np.arange(steps + 1)]
    scales = spread[:, None]
    log_density = -(np.log(scales) + (dof + 1) * np.log1p(squared / (dof * scales))) / 2
    likelihood = special.softmax(log_density, axis=0)
    return ((1 - 1 / spread) @ _learn_states(np.array(trees), likelihood)).max(axis=0)


def tree_posterior(
    likelihood: np.ndarray, change: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (state, leaf) probabilities, and the expected (depth, state) numbers of new draws.

    The root's state is drawn from `prior`. A cell at depth k + 1 draws from it again with
    probability `change[k]`, and otherwise has its parent's state. Leading axes are separate trees.
    """
    row, column = prior[..., None, :], prior[..., None]
    # Each cell's likelihood is scaled to a prior mean of 1, so a new draw adds only its odds.
    below, upward, ones = likelihood * (1 / (row @ likelihood)), [], np.ones_like(row)
    by_depth = np.moveaxis(change / (1 - change), -1, 0).astype(below.dtype)
    for odds in by_depth[::-1, ..., None, None]:
        message = (below + odds).reshape(*prior.shape, 2, -1)
        upward.append((odds * ones, below, message))
        below = message[..., 0, :] * message[..., 1, :]
        below *= 1 / (row @ below)
    posterior = column * below
    draws = [below]
    for odds, below, message in upward[::-1]:
        posterior = np.divide(posterior[..., None, :], message, out=message).reshape(below.shape)
        anew = odds @ posterior
        draws.append(below @ anew.mT)
        posterior += column * anew
        posterior *= below
    return posterior, row * np.concatenate(draws, axis=-1).mT


def _learn_states(leaves: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """(tree, state, location) probabilities, under the priors and chances of change that EM finds.

    The passes are bound by memory, so they run in single precision, clear of its slow underflow.
    """
    (trees, size), states = leaves.shape, len(likelihood)
    padded = np.ones((trees, states, 2 ** _depth(size)), np.float32)
    for tree, own in zip(padded, leaves, strict=True):
        tree[:, own] = np.maximum(likelihood, 1e-15)
    cells = 2.0 ** np.arange(1, _depth(size) + 1)
    change, prior = np.tile(1 / cells, (trees, 1)), np.full((trees, states), 1 / states, np.float32)
    for _ in range(_EM_STEPS):
        posterior, draws = tree_posterior(padded, change, prior)
        # Half a draw at each depth, and one over all the states, keep every path possible.
        change = (np.minimum(draws[:, 1:].sum(axis=2), cells) + 0.5) / (cells + 1)
        prior = (draws.sum(axis=1) + 1 / states) / (draws.sum(axis=(1, 2))[:, None] + 1)
    found = np.array([tree[:, own] for tree, own in zip(posterior, leaves, strict=True)], float)
    return found / found.sum(axis=1, keepdims=True)


def _depth(size: int) -> int:
    return (size - 1).bit_length()


def _halved(counts: np.ndarray) -> np.ndarray:
    """The sizes of the cells' halves, in order."""
    return np.stack([counts // 2, counts - counts // 2], axis=1).ravel()


def _leaves_in_order(size: int) -> np.ndarray:
    """The leaves from the first to the last, when `size` points are halved again and again."""
    counts, cells = np.array([size]), np.zeros(1, int)
    for _ in range(_depth(size)):
        counts, cells = _halved(counts), (cells[:, None] + [0, len(cells)]).ravel()
    return cells[counts > 0]


def _leaves(points: np.ndarray) -> np.ndarray:
    """Each point's leaf, when every cell is halved across its longest side."""
    size, axes = len(points), np.ascontiguousarray(points.T)
    ranks = np.concatenate([np.searchsorted(np.unique(axis), axis) for axis in axes])
    order, counts = np.arange(size), np.array([size])
    for _ in range(_depth(size)):
        starts, held = np.cumsum(counts) - counts, axes.take(order, axis=1)
        sides = np.maximum.reduceat(held, starts, 1) - np.minimum.reduceat(held, starts, 1)
        # Rounding settles ties between sides alike in any units.
        longest = np.round(sides / (sides.max() or 1), 6).argmax(axis=0)
        keys = np.repeat(size * starts, counts) + ranks[np.repeat(size * longest, counts) + order]
        order, counts = order[np.argsort(keys, kind="stable")], _halved(counts)
    leaves = np.empty(size, int)
    leaves[order] = _leaves_in_order(size)
    return leaves


def _nearest_on_grid(coords: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The nearest within a few steps. Where those are too few, the location itself repeats."""
    mask = np.atleast_1d(mask)
    reach, indices = (_NEIGHBOURS, 5, 2)[mask.ndim - 1], np.argwhere(mask)
    linear = np.linalg.lstsq(indices - indices[0], coords - coords[0])[0]
    steps = np.argwhere(np.ones((2 * reach + 1,) * mask.ndim)) - reach
    distance = np.linalg.norm(steps @ linear, axis=1)
    # Rounding settles ties alike in any units.
    steps = steps[np.argsort(np.round(distance / (distance.max() or 1), 6), kind="stable")]
    padded = np.pad(mask, reach)
    numbers, own = np.full(padded.size, -1), np.flatnonzero(padded)
    numbers[own] = np.arange(len(own))
    offsets = steps @ np.cumprod([1, *padded.shape[:0:-1]])[::-1]
    nearest = numbers[offsets[:_NEIGHBOURS, None] + own]
    edge = np.flatnonzero(nearest.min(axis=0) < 0)
    around = numbers[own[edge, None] + offsets]
    first = np.argsort(around < 0, axis=1, kind="stable")[:, :_NEIGHBOURS]
    found = np.take_along_axis(around, first, axis=1).T
    nearest[:, edge] = np.where(found < 0, edge, found)
    return nearest


def _scan(leaves: np.ndarray, excess: np.ndarray) -> float:
    """Bonferroni's p-value for the largest mean of z² in any cell.

    The columns are z² − 1 and the same of the null maps. A cell's mean of z² is taken as a scaled
    χ² with the variance that the null maps show, which allows for correlated noise.
    """
    depths, smallest = _depth(len(leaves)) + 1, 1.0
    totals = np.zeros((2 ** (depths - 1), excess.shape[1]), excess.dtype)
    counts = np.zeros(len(totals), int)
    totals[leaves], counts[leaves] = excess, 1
    for _ in range(depths):
        own, null, cells = totals[:, 0], totals[:, 1:], np.count_nonzero(counts)
        variance = np.vecdot(null, null) @ (1 / np.maximum(counts, 1)) / (cells * null.shape[1])
        independent, most = 2 / max(variance, 2), counts.max()
        # The cells of a depth have at most two sizes.
        for count in {most, max(counts.min(), 1)}:
            freedom, mean = max(independent * count, 1), 1 + own[counts == count].max() / count
            smallest = min(smallest, special.chdtrc(freedom, freedom * mean) * cells * depths)
        half = len(totals) // 2
        totals[:half] += totals[half : 2 * half]
        totals, counts = totals[:half], counts[:half] + counts[half : 2 * half]
    return smallest
