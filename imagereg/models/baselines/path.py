"""The elastic net along a path of penalties, by scikit-learn's solver on a working set.

A whole brain has tens of thousands of voxels and few of them enter, so the solver sees only those
that are active or that violate the optimality conditions.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from imagereg.evidence.folds import fold_labels
from imagereg.stopping import check_stop

FOLDS = 5

_MAX_ITERATIONS = 5000
_GRID = np.geomspace(1, 0.003, 30)
# The search ends once this many smaller penalties in a row have done no better.
_PATIENCE = 4


class Solution(NamedTuple):
    coef: np.ndarray
    penalty: float
    held_out_error: float
    converged: bool


def solve(
    images: np.ndarray, outcome: np.ndarray, l1_ratio: float, penalty: float | None
) -> Solution:
    """Fit centred data with this penalty, or with the one of least cross-validated error."""
    penalties = _GRID * np.abs(outcome @ images).max() / (len(outcome) * l1_ratio)
    if penalty is not None:
        penalties = np.append(penalties[penalties > penalty], penalty)
    fold = fold_labels(len(outcome), FOLDS, np.random.default_rng(0))
    paths = [_path(images, outcome, fold != k, l1_ratio, penalties) for k in range(FOLDS)]
    errors: list[float] = []
    for fits in zip(*paths, strict=True):
        squares = sum(np.sum(residual[fold == k] ** 2) for k, (_, residual, _) in enumerate(fits))
        errors.append(float(squares) / len(outcome))
        if penalty is None and len(errors) > np.argmin(errors) + _PATIENCE:
            break
    best = int(np.argmin(errors)) if penalty is None else len(errors) - 1
    *_, (coef, _, converged) = _path(images, outcome, fold >= 0, l1_ratio, penalties[: best + 1])
    return Solution(coef, float(penalties[best]), errors[best], converged)


def _path(
    images: np.ndarray,
    outcome: np.ndarray,
    rows: np.ndarray,
    l1_ratio: float,
    penalties: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """For each penalty, the fit to `rows`, every subject's residual, and whether it converged."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import enet_path

    coef, residual = np.zeros(images.shape[1]), outcome
    pull = np.abs((residual * rows) @ images) / rows.sum()
    for penalty in penalties:
        check_stop()
        working, iterations = coef != 0, 0
        for attempt in itertools.count():
            violators = np.flatnonzero(~working & (pull > l1_ratio * penalty))
            if not violators.size and (attempt or not working.any()):
                break
            working[violators[np.argsort(-pull[violators])[: max(100, working.sum())]]] = True
            columns = images[:, working]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # reported by the flag
                _, fitted, _, (iterations,) = enet_path(
                    columns[rows],
                    outcome[rows],
                    l1_ratio=l1_ratio,
                    alphas=[penalty],
                    coef_init=coef[working],
                    max_iter=_MAX_ITERATIONS,
                    return_n_iter=True,
                )
            coef[working] = fitted[:, 0]
            residual = outcome - columns @ coef[working]
            pull = np.abs((residual * rows) @ images) / rows.sum()
        yield coef.copy(), residual, iterations < _MAX_ITERATIONS
