"""What a basis cannot follow: how large the remainder of a map is, around each location.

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

NULL_MAPS = 32

# The chance of finding a remainder in a map that has none.
_LEVEL = 0.05
_NEIGHBOURS = 21
_LARGEST_T = 1e3
# The least τ²/s² above zero, and the factor from one value to the next.
_SMALLEST_RATIO = 1 / 64
_RATIO_STEP = 4
_EM_STEPS = 20


class Layout(NamedTuple):
    """Which locations lie together."""

    leaves: np.ndarray  # (location,): its place in a binary tree whose cells are compact
    neighbours: np.ndarray  # (location, neighbour)


def layout_of(coords: np.ndarray) -> Layout:
    """A balanced k-d tree, and each location's nearest."""
    nearest = KDTree(coords).query(coords, min(_NEIGHBOURS, len(coords)))[1]
    return Layout(_leaves(coords), nearest.reshape(len(coords), -1))


def remainder_weight(
    layout: Layout, fit: np.ndarray, t: np.ndarray, dof: np.ndarray | float, null: np.ndarray
) -> np.ndarray:
    """w over location, from the gap's t = d/s and (draw, location) maps of its noise over s.

    One tree pools locations by place, and another by how steep the fit is there, since a basis
    fails at edges. w is the larger of their posterior means. It is zero everywhere unless some
    cell's gaps stand out from the noise.
    """
    steepness = fit[layout.neighbours].std(axis=1)
    # Rounding keeps the order of equal values the same in any units.
    steepness = np.round(steepness / (steepness.max() or 1), 4)
    trees = (layout.leaves, _leaves(steepness[:, None]))
    z = special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300))
    squares = np.square(np.c_[z, null.T])
    if len(trees) * min(_scan(leaves, squares) for leaves in trees) >= _LEVEL:
        return np.zeros(len(t))
    squared = np.minimum(np.square(t), _LARGEST_T**2)[:, None]
    steps = np.log(squared.max() / _SMALLEST_RATIO) / np.log(_RATIO_STEP)
    spread = 1 + np.r_[0, _SMALLEST_RATIO * _RATIO_STEP ** np.arange(steps + 1)]
    log_density = -(np.log(spread) + (dof + 1) * np.log1p(squared / (dof * spread))) / 2
    likelihood = special.softmax(log_density, axis=1)
    return np.max([_learn_states(leaves, likelihood) @ (1 - 1 / spread) for leaves in trees], 0)


def tree_posterior(
    likelihood: np.ndarray, change: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (leaf, state) probabilities, and the expected (depth, state) numbers of new draws.

    The root's state is drawn from `prior`. A cell at depth k + 1 draws from it again with
    probability `change[k]`, and otherwise has its parent's state.
    """
    below, upward = likelihood, []
    for chance in change[::-1]:
        message = (1 - chance) * below + chance * (below @ prior)[:, None]
        upward.append((chance, below, message))
        below = message[::2] * message[1::2]
        below /= below.max(axis=1, keepdims=True)
    posterior = prior * below / (below @ prior)
    draws = [posterior[0]]
    for chance, below, message in upward[::-1]:
        above = np.repeat(posterior, 2, axis=0) / message
        drawn = chance * prior * below * above.sum(axis=1, keepdims=True)
        posterior = (1 - chance) * below * above + drawn
        draws.append(drawn.sum(axis=0))
    return posterior, np.array(draws)


def _learn_states(leaves: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """(location, state) probabilities, under the prior and the chances of change that EM finds."""
    depth, states = (len(leaves) - 1).bit_length(), likelihood.shape[1]
    padded = np.ones((2**depth, states))
    padded[leaves] = likelihood
    cells = 2.0 ** np.arange(1, depth + 1)
    change, prior = 1 / cells, np.full(states, 1 / states)
    for _ in range(_EM_STEPS):
        posterior, draws = tree_posterior(padded, change, prior)
        # Half a draw at each depth, and one over all the states, keep every path possible.
        change = (draws[1:].sum(axis=1) + 0.5) / (cells + 1)
        prior = (draws.sum(axis=0) + 1 / states) / (draws.sum() + 1)
    return posterior[leaves]


def _leaves(points: np.ndarray) -> np.ndarray:
    """Each point's leaf, when every cell is halved across its longest side."""
    size = len(points)
    order, cell = np.arange(size), np.zeros(size, int)
    for _ in range((size - 1).bit_length()):
        _, starts, counts = np.unique(cell, return_index=True, return_counts=True)
        held = points[order]
        sides = np.maximum.reduceat(held, starts) - np.minimum.reduceat(held, starts)
        # Rounding settles ties between sides alike in any units.
        longest = np.round(sides / (sides.max() or 1), 6).argmax(axis=1)
        order = order[np.lexsort((held[np.arange(size), np.repeat(longest, counts)], cell))]
        cell = 2 * cell + (np.arange(size) >= np.repeat(starts + counts // 2, counts))
    return cell[np.argsort(order)]


def _scan(leaves: np.ndarray, squares: np.ndarray) -> float:
    """Bonferroni's p-value for the largest mean of z² in any cell.

    The columns are z² and the null maps' squares. A cell's mean of z² is taken as a scaled χ²
    with the variance that the null maps show, which allows for correlated noise.
    """
    order, depths = np.argsort(leaves), (len(leaves) - 1).bit_length() + 1
    totals, smallest = np.pad(squares[order], ((1, 0), (0, 0))).cumsum(axis=0), 1.0
    for height in range(depths):
        _, starts, counts = np.unique(
            leaves[order] >> height, return_index=True, return_counts=True
        )
        means = (totals[starts + counts] - totals[starts]) / counts[:, None]
        independent = 2 / max(np.mean(np.square(means[:, 1:] - 1) * counts[:, None]), 2)
        freedom = np.maximum(independent * counts, 1)
        p_value = special.chdtrc(freedom, freedom * means[:, 0]).min()
        smallest = min(smallest, p_value * len(counts) * depths)
    return smallest
