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
from imagereg.locationwise.newton import Minimum, minimise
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
        return sum(own[0].size for own in (*self.nested, self.total))

    @staticmethod
    def joined(parts: Sequence["Products"]) -> "Products":
        """Those of all the parts' locations."""
        nested, total, dof, known = zip(*parts, strict=True)
        variance = None if known[0] is None else np.concatenate(known)
        tables = list(map(np.concatenate, zip(*nested, strict=True)))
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
        # The level of term s that holds each level of a finer term t.
        firsts = {t: np.unique(terms[t].codes, return_index=True)[1] for t in self.nested}
        self._parents = {(t, s): terms[s].codes[firsts[t]] for t in firsts for s in firsts if t < s}
        self._children = {pair: membership(codes) for pair, codes in self._parents.items()}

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

    def products(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray | None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Of a (location or 1, row, column) design, and (row, location) values and weights."""
        rows, locations = values.shape
        weighted = values if weights is None else values * weights
        weights = np.ones((rows, 1)) if weights is None else weights
        shared = [*(self.designs[k] for k in self.nested), self.wide.reshape(rows, -1)]
        left = np.broadcast_to(
            np.hstack(shared), (len(design), rows, sum(s.shape[1] for s in shared))
        )
        columns, nested = np.concatenate([left, design], axis=2), []
        for k in self.nested:
            effects, levels = len(self._sums[k]), self.terms[k].levels
            others = (columns.transpose(1, 2, 0) * weights[:, None]).reshape(rows, -1)
            table = np.empty((locations, effects, columns.shape[2] + 1, levels))
            for effect, sums in enumerate(self._sums[k]):
                table[:, effect, :-1] = (sums @ others).reshape(levels, columns.shape[2], -1).T
                table[:, effect, -1] = (sums @ weighted).T
            nested.append(table)
            columns = columns[..., effects:]
        total = np.empty((locations, columns.shape[2] + 1, columns.shape[2] + 1))
        total[:, :-1, :-1] = (columns.mT * weights.T[:, None]) @ columns
        mixed = (
            weighted.T @ columns[0] if len(columns) == 1 else (weighted.T[:, None] @ columns)[:, 0]
        )
        total[:, -1, :-1] = total[:, :-1, -1] = mixed
        total[:, -1, -1] = np.einsum("ij,ij->j", weighted, values)
        return nested, total

    def with_residuals(self, design: Products, residuals: np.ndarray, squares: np.ndarray) -> Any:
        """`products` with no weights, from the design's own, for values orthogonal to it."""
        nested, total, *_ = design.at(np.zeros(len(squares), int))
        for k, table in zip(self.nested, nested, strict=True):
            for effect, sums in enumerate(self._sums[k]):
                table[:, effect, -1] = np.asarray(product(sums, residuals)).T
        if random := self.wide.shape[1]:
            crossed = np.asarray(product(self.wide.T, residuals)).T
            total[:, -1, :random] = total[:, :random, -1] = crossed
        total[:, -1, -1] = squares
        return nested, total

    def solve(self, products: Products, theta: np.ndarray) -> Solution:
        """The likelihood and the estimates at (location, θ). It overwrites the products."""
        factors, (nested, total, dof, known) = self.factors(theta), products
        log_determinant = sum(self._integrate(products, s, factors[s]) for s in self.nested)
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
        traces, energies, overlaps = [], [], []
        for _, table in sorted(tables.items(), key=lambda pair: pair[0]):
            overlap = root.mT[:, None] @ table[:, :, -size - 1 : -1]
            residual = table[:, :, -1] - (scores[:, None, None] @ overlap)[:, :, 0]
            flat = overlap.reshape(*table.shape[:2], -1)
            traces.append(table[:, :, : table.shape[1]].sum(axis=3) - flat @ flat.mT)
            energies.append(residual @ residual.mT)
            overlaps.append(overlap[:, :, random:])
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
                weight = products.nested[self.nested.index(k)][:, 0, 0].mean(axis=1)
            sizes += [np.sqrt(np.maximum(weight, 1e-12))] * len(rows)
        size = np.stack(sizes, axis=1)

        # The search is bound by memory, so it takes as many locations at a time as a cache holds.
        width = max(_CACHED_ENTRIES // products.entries, 1)

        def objective(point: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            theta, deviance, gradient = np.sinh(point) / size[some], 0 * point[:, 0], 0 * point
            for part in (slice(start, start + width) for start in range(0, len(some), width)):
                deviance[part], gradient[part], *_ = self.solve(
                    products.at(some[part]), theta[part]
                )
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

    def _integrate(self, products: Products, s: int, factor: np.ndarray) -> np.ndarray:
        """Take term s into V, and return what that adds to log|V|.

        At each level, aᵀV⁻¹b falls by (HZᵀV⁻¹a)ᵀ(HZᵀV⁻¹b), where HᵀH = Λ(I + ΛᵀZᵀV⁻¹ZΛ)⁻¹Λᵀ.
        """
        own, total = products.nested[self.nested.index(s)], products.total
        (_, effects, width, levels), size, added = own.shape, total.shape[1], np.zeros(len(own))
        # H's rows are Λ's columns, made orthonormal under I + ΛᵀZᵀV⁻¹ZΛ by Gram and Schmidt.
        half, along = np.empty((len(own), effects, effects, levels)), np.empty_like(own)
        for k, column in enumerate(factor.transpose(2, 0, 1)):
            row, crossed = column[..., None], (column[:, None] @ own.reshape(len(own), effects, -1))
            crossed = crossed.reshape(len(own), width, levels)
            pivot = 1 + (column[:, None] @ crossed[:, :effects])
            for earlier in range(k):
                overlap = column[:, None] @ along[:, earlier, :effects]
                row, pivot = row - overlap * half[:, earlier], pivot - overlap**2
                crossed -= overlap * along[:, earlier]
            scale = 1 / np.sqrt(pivot)
            half[:, k] = row * scale
            np.multiply(crossed, scale, out=along[:, k])
            added += np.log(pivot).sum(axis=(1, 2))
        total -= (along[:, :, -size:] @ along[:, :, -size:].mT).sum(axis=1)
        for t, table in zip(self.nested, products.nested, strict=True):
            count, start = table.shape[1], abs(table.shape[2] - width)
            if t >= s:
                change = _outer(along[:, :, start : start + count], along[:, :, start:])
                if t > s:
                    sums = self._children[s, t] @ change.reshape(-1, levels).T
                    change = sums.T.reshape(table.shape)
                table -= change
            else:
                parent, between = self._parents[t, s], table[:, :, start : start + effects]
                left = np.einsum("lkqg,laqg->lkag", half.take(parent, axis=-1), between)
                table[:, :, :count] -= _outer(left, left)
                table[:, :, -width + effects :] -= _outer(
                    left, along[:, :, effects:].take(parent, axis=-1)
                )
        return added


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("lkag,lkbg->labg", left, right)
