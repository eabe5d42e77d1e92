"""The elastic net along a path of penalties, by scikit-learn's solver on a working set.

A whole brain has tens of thousands of voxels and few of them enter, so the solver sees only those
that are active or that violate the optimality conditions.
"""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from imagereg.components.folds import fold_labels
from imagereg.runtime.stopping import check_stop

FOLDS = 5

_MAX_ITERATIONS = 5000
# The search ends once this many smaller penalties in a row have done no better.
_PATIENCE = 4


class Solution(NamedTuple):
    coef: np.ndarray
    penalty: float
    errors: np.ndarray  # (subject,): each one's outcome less its held-out prediction
    converged: bool


def solve(
    images: np.ndarray, outcome: np.ndarray, l1_ratio: float, penalty: float | None
) -> Solution:
    """Fit centred data with this penalty, or with the one of least cross-validated error."""
    largest = np.abs(outcome @ images).max() / (len(outcome) * l1_ratio)
    penalties, errors = penalty_path(largest, penalty), []
    fold = fold_labels(len(outcome), FOLDS, np.random.default_rng(0))
    paths = [_path(images, outcome, fold != k, l1_ratio, penalties) for k in range(FOLDS)]

    def losses() -> Iterator[float]:
        for fits in zip(*paths, strict=True):
            errors.append(np.choose(fold, [residual for _, residual, _ in fits]))
            yield errors[-1] @ errors[-1]

    best = choose(losses()) if penalty is None else len(list(losses())) - 1
    *_, (coef, _, converged) = _path(images, outcome, fold >= 0, l1_ratio, penalties[: best + 1])
    return Solution(coef, float(penalties[best]), errors[best], converged)


def penalty_path(largest: float, last: float | None, reach: float = 0.003) -> np.ndarray:
    """Falling penalties, down to a share `reach` of the largest, or to `last` if it is given."""
    penalties = largest * np.geomspace(1, reach, 30)
    return penalties if last is None else np.append(penalties[penalties > last], last)


def choose(losses: Iterable[float]) -> int:
    """The position of the least loss along a path, which is followed only while it improves."""
    seen: list[float] = []
    for loss in losses:
        seen.append(loss)
        if len(seen) > np.argmin(seen) + _PATIENCE:
            break
    return int(np.argmin(seen))


def widen(working: np.ndarray, pull: np.ndarray, bound: float) -> bool:
    """Add the strongest of the entries whose pull exceeds the bound. Returns whether any did."""
    violators = np.flatnonzero(~working & (pull > bound))
    working[violators[np.argsort(-pull[violators])[: max(100, working.sum())]]] = True
    return bool(violators.size)


def descend(
    images: np.ndarray,
    outcome: np.ndarray,
    start: np.ndarray,
    l1_ratio: float,
    penalty: float,
    tolerance: float = 1e-4,
) -> tuple[np.ndarray, bool]:
    """Coordinate descent from `start`: the solution, and whether it converged."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import enet_path

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # reported by the flag
        _, fitted, _, (iterations,) = enet_path(
            images,
            outcome,
            l1_ratio=l1_ratio,
            alphas=[penalty],
            coef_init=start,
            max_iter=_MAX_ITERATIONS,
            tol=tolerance,
            return_n_iter=True,
        )
    return fitted[:, 0], iterations < _MAX_ITERATIONS


def _path(
    images: np.ndarray,
    outcome: np.ndarray,
    rows: np.ndarray,
    l1_ratio: float,
    penalties: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """For each penalty, the fit to `rows`, every subject's residual, and whether it converged."""
    coef, residual = np.zeros(images.shape[1]), outcome
    pull = np.abs((residual * rows) @ images) / rows.sum()
    for penalty in penalties:
        check_stop()
        working, converged = coef != 0, True
        for attempt in itertools.count():
            if not widen(working, pull, l1_ratio * penalty) and (attempt or not working.any()):
                break
            columns = images[:, working]
            coef[working], converged = descend(
                columns[rows], outcome[rows], coef[working], l1_ratio, penalty
            )
            residual = outcome - columns @ coef[working]
            pull = np.abs((residual * rows) @ images) / rows.sum()
        yield coef.copy(), residual, converged
