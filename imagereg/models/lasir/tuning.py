"""The labels for each number of groups, the choice between them, and its stability."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from imagereg.models.lasir import sem
from imagereg.models.lasir.inputs import Inputs
from imagereg.models.lasir.mixture import (
    Noise,
    Solution,
    by_size,
    dissolve,
    parameter_count,
    settle,
    solve,
    supported,
)
from imagereg.models.lasir.patterns import (
    Fit,
    Patterns,
    column_span,
    leading_patterns,
    residuals,
    score_labels,
)
from imagereg.models.lasir.program import Data, standardised
from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision
from imagereg.runtime.progress import progress_bar
from imagereg.runtime.stopping import check_stop

RESAMPLES = 20

# Patterns are padded to a multiple of this, so that fits share compiled code.
_PADDING = 8


class Candidate(NamedTuple):
    """The best fit found for a number of groups. It has fewer if one could not be estimated."""

    solution: Solution
    converged: bool = True
    iterations: int = 0


class Choice(NamedTuple):
    best: Candidate
    table: xr.Dataset  # over `candidate`
    advantage: float  # one group's BIC less the chosen one's, whether or not it was a candidate
    patterns: int | None = None  # on how many the numbers were compared, if not on all scores
    stability: np.ndarray | None = None  # (resample, group): see `_stability`


class Labelling(NamedTuple):
    labels: np.ndarray
    converged: bool = True
    iterations: int = 0


@dataclass(frozen=True)
class StochasticEM:
    """The search for labels."""

    inputs: Inputs
    noise: Noise
    restarts: int
    limit: int
    seed: int
    room: int = 0  # a search is padded to this many groups, so that all numbers share a program

    def choose(self, numbers: Sequence[int], progress: bool, resamples: int = 0) -> Choice:
        """Fit each number of groups, and take that of the least BIC."""
        if self.noise.factors != 0:
            return self._choose_on_patterns(numbers, progress, resamples)
        host = standardised(self.inputs, np.ones((len(self.inputs.scores), 1)))
        data = to_device(host)

        def fit(groups: int) -> Candidate:
            rng = np.random.default_rng([self.seed, groups])
            starts = sem.starting_labels(rng, host, groups, self.restarts)
            labels, converged, iterations = self._best(self._search(rng, groups, data, starts))
            return Candidate(settle(self.inputs, labels, self.noise), converged, iterations)

        return choose(self.inputs, fit, numbers, self.noise, progress)

    def _choose_on_patterns(self, numbers: Sequence[int], progress: bool, resamples: int) -> Choice:
        inputs, (subjects, width) = self.inputs, self.inputs.terms.shape
        least = (self.noise.factors or 0) + width * max(min(numbers) - 1, 1)
        patterns = leading_patterns(inputs, least, self.noise.by_group)
        together, found = Labelling(np.zeros(subjects, int)), []
        with progress_bar("Numbers of groups", len(numbers), progress) as advance:
            for groups in numbers:
                rng, rows = np.random.default_rng([self.seed, groups]), np.arange(subjects)
                if groups > 1:
                    found.append(self._best(self._search_patterns(rng, groups, patterns, rows)))
                else:
                    found.append(together)
                advance(len(found))
        fits = [score_labels(inputs, patterns, one.labels) for one in (together, *found)]
        sizes = [one.labels.max() + 1 for one in found]
        table, best, advantage = _compare(numbers, fits, sizes)
        labels, converged, iterations = found[best]
        solution = by_size(settle(inputs, labels, self.noise))
        stability = None
        if resamples and solution.labels.any():
            # Padding would cost the resamples more than a program of their own does.
            stability = replace(self, room=0)._stability(patterns, solution.labels, resamples)
        candidate = Candidate(solution, converged, iterations)
        return Choice(candidate, table, advantage, len(patterns.strength), stability)

    def _stability(self, patterns: Patterns, labels: np.ndarray, resamples: int) -> np.ndarray:
        """Each group's Jaccard overlap with its best match, in a new search on resampled subjects.

        This is Hennig's (2007) bootstrap. The patterns and the number of groups are held.
        """
        groups, rng = labels.max() + 1, np.random.default_rng([self.seed, 0])
        overlaps = np.empty((resamples, groups))
        for row in overlaps:
            check_stop()
            rows = rng.integers(len(labels), size=len(labels))
            found = self._search_patterns(rng, groups, patterns, rows)
            again = found.evidence[np.argmax(found.log_likelihood)].argmax(axis=0)
            seen, first = np.unique(rows, return_index=True)
            both = np.eye(groups)[labels[seen]].T @ np.eye(groups)[again[first]]
            either = both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both
            row[:] = (both / np.maximum(either, 1)).max(axis=1)
        return overlaps

    def _search_patterns(
        self, rng: np.random.Generator, groups: int, patterns: Patterns, rows: np.ndarray
    ) -> sem.Search:
        inputs, root = self.inputs, np.sqrt(len(rows))
        terms, shared = (root * column_span(x[rows]) for x in (inputs.terms, inputs.shared))
        scores = residuals(np.c_[terms, shared], patterns.scores[rows])
        data = Data(scores, terms, shared, gate=inputs.gate[rows], start=None, units=None)
        starts = sem.pattern_starts(rng, data, patterns.strength, groups, self.restarts)
        data = data._replace(scores=np.pad(scores, ((0, 0), (0, -scores.shape[1] % _PADDING))))
        # The search only proposes labels, on a few scores of unit size, so it needs few digits.
        with precision("float32"):
            return self._search(rng, groups, data, starts, patterns.squares[rows])

    def _search(
        self,
        rng: np.random.Generator,
        groups: int,
        data: Data,
        starts: np.ndarray,
        squares: np.ndarray | None = None,
    ) -> sem.Search:
        uniforms = rng.random((self.restarts, 2, starts.shape[1]))
        room, by_group = max(self.room, groups), self.noise.by_group
        found = jax.device_get(
            sem.search(room, by_group, data, starts, uniforms, self.limit, squares, groups)
        )
        return found._replace(evidence=found.evidence[:, :groups])

    def _best(self, found: sem.Search) -> Labelling:
        """The start of highest likelihood, among those whose groups can all be estimated."""
        ranked, evidence = np.argsort(-found.log_likelihood), np.asarray(found.evidence)
        groups = evidence.shape[1]
        whole = (k for k in ranked if all(supported(self.inputs, evidence[k].argmax(0), groups)))
        best = next(whole, ranked[0])
        labels = dissolve(self.inputs, evidence[best].T)
        return Labelling(labels, bool(found.converged[best]), int(found.iterations[best]))


def choose(
    inputs: Inputs,
    fit: Callable[[int], Candidate],
    numbers: Sequence[int],
    noise: Noise,
    progress: bool,
) -> Choice:
    """The paper's choice, for independent scores: the least M log(nL) − 2 log-likelihood."""
    candidates, single = [], Candidate(solve(inputs, np.zeros(len(inputs.scores), int), noise))
    with progress_bar("Numbers of groups", len(numbers), progress) as advance:
        for groups in numbers:
            one = fit(groups) if groups > 1 else single
            candidates.append(one._replace(solution=by_size(one.solution)))
            advance(len(candidates))
    solutions = [candidate.solution for candidate in (single, *candidates)]
    price = np.log(inputs.scores.size)
    fits = [
        Fit(s.log_likelihood, parameter_count(s.mixture, noise.by_group), price) for s in solutions
    ]
    sizes = [s.probability.shape[1] for s in solutions[1:]]
    table, best, advantage = _compare(numbers, fits, sizes)
    return Choice(candidates[best], table, advantage)


def _compare(
    numbers: Sequence[int], fits: list[Fit], sizes: list[int]
) -> tuple[xr.Dataset, int, float]:
    """The table, its best row, and that row's advantage over `fits[0]`, which has one group."""
    likelihood, parameters, price = (np.array(column) for column in zip(*fits, strict=True))
    bic = parameters * price - 2 * likelihood
    columns = {"bic": bic[1:], "log_likelihood": likelihood[1:], "parameters": parameters[1:]}
    columns["groups_found"] = np.array(sizes)
    table = xr.Dataset({k: ("candidate", v) for k, v in columns.items()}, {"candidate": [*numbers]})
    best = int(bic[1:].argmin())
    return table, best, float(bic[0] - bic[1 + best])
