"""Permutation tests of a whole map, which rest on no model of the noise."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

_PERMUTATIONS = 499


def shuffles(basis: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Orders and signs as (shuffle, subject). The first leaves the data as it is.

    `basis` is orthonormal and spans the terms that are not under test. Without an intercept
    among them the mean is under test too, and then signs are flipped.
    """
    orders = np.tile(np.arange(len(basis)), (_PERMUTATIONS + 1, 1))
    orders[1:], signs = rng.permuted(orders[1:], axis=1), np.ones(orders.shape)
    if np.square(basis.sum(axis=0)).sum() < 0.999 * len(basis):
        signs[1:] = rng.choice([-1, 1], signs[1:].shape)
    return orders, signs


def combined_p_value(statistics: Sequence[np.ndarray]) -> float:
    """The p-value of the best of several statistics over `shuffles`; 0 if it outdoes them all."""
    # Rounding lets the shuffles that give the data back tie with it.
    scaled = [np.round(values / values.max(initial=1e-30), 5) for values in statistics]
    ranks = np.min([stats.rankdata(-values, "max") for values in scaled], axis=0)
    return 0.0 if ranks[0] == 1 else float(np.mean(ranks <= ranks[0]))
