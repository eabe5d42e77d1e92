"""The restricted likelihood of a linear mixed model at many locations, from cross-products.

    y = Xβ + Σ_t Z_t u_t + ε,   u_t ~ N(0, σ² Λ_t Λ_tᵀ) at each level,   ε_i ~ N(0, σ² / w_i)

θ holds the lower triangles of the Λ_t, as in lme4 (Bates et al. 2015, Journal of Statistical
Software 67, 1). With Cov(y) = σ²V, and β and σ² profiled out, the deviance is

    log|V| + log|XᵀV⁻¹X| + (n − p) log(yᵀPy),   P = V⁻¹ − V⁻¹X(XᵀV⁻¹X)⁻¹XᵀV⁻¹.

Nested terms are integrated out level by level, the finest first, at a cost linear in their levels.
Terms that cross them are solved together with β, as in Henderson's equations.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.people import is_nested
from imagereg.data.formula.variation import RandomTerm, membership
from imagereg.locationwise.nested import cross_products, gradient_sums, integrate
from imagereg.locationwise.newton import Minimum, minimise
from imagereg.runtime.arrays import namespace, on_device, subtract_at
from imagereg.runtime.compiling import product

_CACHED_ENTRIES = 2**17


class Products(NamedTuple):
    """Weighted cross-products. The columns are the nested terms' Z, the crossed terms', X and y."""

    nested: list[np.ndarray]  # (location, effect, its own and later columns, level) for each
    total: np.ndarray  # (location, column, column), from the crossed terms' columns on
    dof: np.ndarray  # (location,): n − p
    variance: np.ndarray | None  # (location,): σ², if it is known

    def at(self, some: np.ndarray) -> "Products":
        """A copy, at some of the locations."""
        known = None if self.variance is None else self.variance[some]
        return Products([own[some] for own in self.nested], self.total[some], self.dof[some], known)

    @property
    def entries(self) -> int:
        """At each location."""
        return sum(own.size // len(own) for own in (*self.nested, self.total))

    @staticmethod
    def joined(parts: Sequence["Products"]) -> "Products":
        """Those of all the parts' locations."""
        nested, total, dof, known = zip(*parts, strict=True)
        variance = None if known[0] is None else np.concatenate(known)
        tables = [namespace(own).concatenate(own) for own in zip(*nested, strict=True)]
        return Products(tables, np.concatenate(total), np.concatenate(dof), variance)


class Solution(NamedTuple):
    """The model at one θ. The crossed terms' effects and β have the mean `root @ scores`."""

    deviance: np.ndarray  # (location,)
    gradient: np.ndarray  # (location, θ)
    variance: np.ndarray  # (location,): σ²
    root: np.ndarray  # (location, column, column), upper triangular: their covariance is σ² RRᵀ
    scores: np.ndarray  # (location, column)
    slopes: np.ndarray  # (location, θ): of log σ²
    overlaps: list[np.ndarray]  # each term's ZᵀV⁻¹X · root, as (location, effect, column, level)


class RandomEffects:
    """The algebra of some random terms, whose effects are turned to be orthonormal.

    Args:
        terms: With the most levels first.
        crossed: The positions of terms to solve with β even if they are nested.
    """

    def __init__(self, terms: Sequence[RandomTerm], crossed: Collection[int] = ()) -> None:
        self.terms, self.members = terms, [membership(term.codes) for term in terms]
        self.turns = [factorise(t.design.values / np.sqrt(len(t.codes))).root for t in terms]
        self.designs = [t.design.values @ turn for t, turn in zip(terms, self.turns, strict=True)]
        pairs = zip(terms, self.designs, strict=True)
        self._sums = [[membership(t.codes, effect) for effect in own.T] for t, own in pairs]
        self.nested: list[int] = []
        for k, term in enumerate(terms):
            if k not in crossed and all(is_nested(terms[t].codes, term.codes) for t in self.nested):
                self.nested.append(k)
        self.crossed = [k for k in range(len(terms)) if k not in self.nested]
        self._triangles = [np.tril_indices(len(turn)) for turn in self.turns]
        self.is_diagonal = np.concatenate([[], *(a == b for a, b in self._triangles)]).astype(bool)
        self._links = [[_link(terms[s], terms[t], t > s) for t in self.nested] for s in self.nested]

    @cached_property
    def wide(self) -> np.ndarray:
        """The crossed terms' Z, with a column for each effect and level."""
        return self.widened(self.terms)

    def widened(self, terms: Sequence[RandomTerm]) -> np.ndarray:
        """`wide` for the same terms of other rows."""
        blocks = [np.empty((len(terms[0].codes) if terms else 0, 0))]
        for k in self.crossed:
            levels = terms[k].codes[:, None] == np.arange(self.terms[k].levels)
            blocks += [own[:, None] * levels for own in (terms[k].design.values @ self.turns[k]).T]
        return np.hstack(blocks)

    def factors(self, theta: np.ndarray) -> list[np.ndarray]:
        """Each term's Λ, as (location, effect, effect)."""
        factors, start = [], 0
        for turn, (rows, columns) in zip(self.turns, self._triangles, strict=True):
            factors.append(np.zeros((len(theta), *turn.shape)))
            factors[-1][:, rows, columns] = theta[:, start : (start := start + len(rows))]
        return factors

    def median(self, theta: np.ndarray) -> np.ndarray:
        """The (1, θ) median over locations, whatever the signs of Λ's columns."""
        medians = [theta[:1, :0]]
        for factor, triangle in zip(self.factors(theta), self._triangles, strict=True):
            factor *= np.where(np.einsum("lcc->lc", factor) < 0, -1, 1)[:, None]
            medians.append(np.median(factor[:, *triangle], axis=0, keepdims=True))
        return np.hstack(medians)

    def wide_factor(self, theta: np.ndarray, fixed: int = 0) -> np.ndarray:
        """The Λ of `wide`, and then an identity for the fixed columns."""
        size, start, factors = self.wide.shape[1] + fixed, 0, self.factors(theta)
        whole = np.tile(np.eye(size), (len(theta), 1, 1))
        for k in self.crossed:
            block = np.kron(factors[k], np.eye(self.terms[k].levels))
            own = slice(start, start := start + block.shape[-1])
            whole[:, own, own] = block
        return whole

    def products(self, design: Any, values: Any, weights: np.ndarray | None) -> Any:
        """Of a (location or 1, row, column) design, and (row, location) values and weights."""
        weights = np.ones((len(values), 1)) if weights is None else weights
        shared = [*(self.designs[k] for k in self.nested), self.wide.reshape(len(values), -1)]
        sums = [self._sums[k] for k in self.nested]
        shared_rows = np.vstack([own.T for own in shared])
        nested, total = cross_products(shared_rows, design.mT, values.T, weights.T, sums)
        return nested, np.array(total)

    def with_residuals(self, design: Products, residuals: np.ndarray, squares: np.ndarray) -> Any:
        """`products` with no weights, from the design's own, for values orthogonal to it."""
        nested, total, *_ = design.at(np.zeros(len(squares), int))
        for place, k in enumerate(self.nested):
            for effect, sums in enumerate(self._sums[k]):
                # The design's own tables have zeros in the values' column.
                last = np.s_[:, effect, -1]
                nested[place] = subtract_at(nested[place], last, -product(sums, residuals).T)
        if random := self.wide.shape[1]:
            crossed = np.asarray(product(self.wide.T, residuals)).T
            total[:, -1, :random] = total[:, :random, -1] = crossed
        total[:, -1, -1] = squares
        return nested, total

    def solve(self, products: Products, theta: np.ndarray) -> Solution:
        """The likelihood and the estimates at (location, θ). It overwrites the products."""
        factors, (nested, total, dof, known) = self.factors(theta), products
        log_determinant = np.zeros(len(theta))
        for place, k in enumerate(self.nested):
            nested, taken, added = integrate(place, nested, factors[k], self._links[place])
            total, log_determinant = total - np.asarray(taken), log_determinant + np.asarray(added)
        size, random = total.shape[1] - 1, self.wide.shape[1]
        factor = self.wide_factor(theta, size - random)
        precision = factor.mT @ total[:, :-1, :-1] @ factor if random else total[:, :-1, :-1].copy()
        # A column of zeros is a term that this location lacks.
        diagonal = np.einsum("lcc->lc", precision)
        diagonal += (np.arange(size) < random) | (diagonal == 0)
        lower = np.linalg.cholesky(precision)
        log_determinant += 2 * np.log(np.einsum("lcc->lc", lower)).sum(axis=1)
        root = factor @ np.linalg.inv(lower).mT
        scores = (total[:, -1:, :-1] @ root)[:, 0]
        squares = np.maximum(total[:, -1, -1] - np.square(scores).sum(axis=1), 1e-300)
        variance = squares / np.maximum(dof, 1) if known is None else known
        fit = dof * np.log(squares) if known is None else squares / known

        tables, start = dict(zip(self.nested, nested, strict=True)), 0
        for k in self.crossed:
            shape = (len(theta), len(self.turns[k]), self.terms[k].levels)
            own = slice(start, start := start + shape[1] * shape[2])
            inner = np.einsum("lagbg->labg", total[:, own, own].reshape(*shape, *shape[1:]))
            tables[k] = np.concatenate([inner, total[:, own].reshape(*shape, -1).mT], axis=2)
        # ∂deviance/∂(ΛΛᵀ) = Σ over levels of ZᵀPZ − (ZᵀPy)(ZᵀPy)ᵀ / σ².
        sums = [gradient_sums(tables[k], root, scores) for k in sorted(tables)]
        traces, energies = ([np.asarray(own[k]) for own in sums] for k in (0, 1))
        overlaps = [own[2][:, :, random:] for own in sums]
        energy = self.chained(energies, theta)
        gradient = self.chained(traces, theta) - energy / variance[:, None]
        slopes = -energy / squares[:, None] * (known is None)
        return Solution(log_determinant + fit, gradient, variance, root, scores, slopes, overlaps)

    def chained(self, derivatives: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
        """Derivatives by θ, from each term's (location, effect, effect) derivatives by ΛΛᵀ."""
        parts = zip(derivatives, self.factors(theta), self._triangles, strict=True)
        return np.hstack([theta[:, :0], *(2 * (own @ factor)[:, *at] for own, factor, at in parts)])

    def estimate(self, products: Products, start: np.ndarray | None = None) -> Minimum:
        """θ by REML, with S such that 2SSᵀ is its covariance.

        It searches over φ = asinh(θ√m), where m is a level's mean weight, since the deviance is
        close to linear in that, and smooth where a variance is zero.
        """
        everywhere, sizes = np.arange(len(products.dof)), []
        for k, (rows, _) in enumerate(self._triangles):
            weight = len(self.designs[k]) / self.terms[k].levels + 0.0 * everywhere
            if k in self.nested:
                weight = np.asarray(products.nested[self.nested.index(k)][:, 0, 0]).mean(axis=1)
            sizes += [np.sqrt(np.maximum(weight, 1e-12))] * len(rows)
        size = np.stack(sizes, axis=1)

        # The search is bound by memory, so it takes as many locations at a time as a cache holds.
        width = min(max(_CACHED_ENTRIES // products.entries, 1), len(everywhere))

        def objective(point: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            theta, deviance, gradient = np.sinh(point) / size[some], 0 * point[:, 0], 0 * point
            for start in range(0, len(some), width):
                part = np.arange(start, min(start + width, len(some)))
                # A device would compile a program for each number of locations that is left.
                part = np.resize(part, width) if on_device(products) else part
                found = self.solve(products.at(some[part]), theta[part])
                deviance[part], gradient[part] = found.deviance, found.gradient
            # Where the effects leave no noise, the deviance has no minimum.
            deviance[np.abs(point).max(axis=1) >= 10] = np.inf
            return deviance, gradient * np.cosh(point) / size[some]

        first = self.is_diagonal + 0 * size
        if start is not None:
            # A variance of zero is a stationary point, so the search starts off it.
            first = np.arcsinh(start * size)
            first[:, self.is_diagonal] = np.maximum(first[:, self.is_diagonal], 0.25)
        point, spread, converged = minimise(objective, first)
        spread *= (np.cosh(point) / size)[..., None]
        return Minimum(np.sinh(point) / size, spread, converged)


def _link(own: RandomTerm, other: RandomTerm, is_coarser: bool) -> Any:
    """What sums a term's levels within a coarser term's, or picks its level for a finer term's."""
    finer, coarser = (own, other) if is_coarser else (other, own)
    parents = coarser.codes[np.unique(finer.codes, return_index=True)[1]]
    return membership(parents) if is_coarser else parents
