"""Fit each number of groups, and choose among them by the BIC."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from imagereg.inference.progress import progress_bar
from imagereg.inference.settings import to_device
from imagereg.models.lasir import sem
from imagereg.models.lasir.mixture import (
    Solution,
    by_size,
    dissolve,
    parameter_count,
    settle,
    solve,
    supported,
)
from imagereg.models.lasir.problem import Problem
from imagereg.models.lasir.program import standardised


class Candidate(NamedTuple):
    """The best fit found for a number of groups. It has fewer if one could not be estimated."""

    solution: Solution
    converged: bool = True
    iterations: int = 0


class Choice(NamedTuple):
    best: Candidate
    table: xr.Dataset  # over `candidate`
    one_is_better: bool  # by the BIC, whether or not one group was a candidate


def stochastic_em(
    problem: Problem, by_group: bool, restarts: int, limit: int, seed: int
) -> Callable[[int], Candidate]:
    """A function that fits a number of groups, and keeps the start of highest likelihood."""
    subjects = len(problem.scores)
    host = standardised(problem, np.ones((subjects, 1)))
    data = to_device(host)

    def fit(groups: int) -> Candidate:
        rng = np.random.default_rng([seed, groups])
        starts = sem.starting_labels(rng, host, groups, restarts)
        inputs = to_device((starts, rng.random((restarts, 2, subjects))))
        found = jax.device_get(sem.search(groups, by_group, data, *inputs, limit))
        ranked = np.argsort(-found.log_likelihood)
        whole = (k for k in ranked if supported(problem, found.evidence[k].argmax(0), groups).all())
        best = next(whole, ranked[0])
        solution = settle(problem, dissolve(problem, found.evidence[best].T), by_group)
        return Candidate(solution, bool(found.converged[best]), int(found.iterations[best]))

    return fit


def choose(
    problem: Problem,
    fit: Callable[[int], Candidate],
    numbers: Sequence[int],
    by_group: bool,
    progress: bool,
) -> Choice:
    """Fit each number of groups, and take the least BIC = M log(nL) − 2 log-likelihood."""
    candidates, together = [], np.zeros(len(problem.scores), int)
    single = Candidate(solve(problem, together, by_group))
    with progress_bar("Numbers of groups", len(numbers), progress) as advance:
        for groups in numbers:
            one = fit(groups) if groups > 1 else single
            candidates.append(one._replace(solution=by_size(one.solution)))
            advance(len(candidates))
    solutions = [candidate.solution for candidate in candidates]
    sizes = np.array([parameter_count(s.mixture, by_group) for s in solutions])
    likelihood = np.array([s.log_likelihood for s in solutions])
    columns = {
        "bic": sizes * np.log(problem.scores.size) - 2 * likelihood,
        "log_likelihood": likelihood,
        "parameters": sizes,
        "groups_found": np.array([s.probability.shape[1] for s in solutions]),
    }
    table = xr.Dataset({k: ("candidate", v) for k, v in columns.items()}, {"candidate": [*numbers]})
    best = int(columns["bic"].argmin())
    penalty = parameter_count(single.solution.mixture, by_group) * np.log(problem.scores.size)
    better = penalty - 2 * single.solution.log_likelihood < columns["bic"][best]
    return Choice(candidates[best], table, bool(better and columns["groups_found"][best] > 1))
