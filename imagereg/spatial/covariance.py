"""Matérn covariances with a nugget, as operators on (..., site) fields."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from imagereg.spatial.matern import Dense, LowRank, Matern, Torus


class Circulant(NamedTuple):
    """A stationary covariance on a torus."""

    space: Torus
    spectrum: Array

    def apply(self, fields: Array) -> Array:
        return self.space.filter(self.spectrum, fields)

    def solve(self, fields: Array) -> Array:
        return self.space.filter(1 / self.spectrum, fields)

    def draw(self, key: PRNGKeyArray, number: int) -> Array:
        white = jax.random.normal(key, (number, self.space.size))
        return self.space.colour(jnp.sqrt(self.spectrum), white)

    def quadratic(self, fields: Array) -> Array:
        """xᵀC⁻¹x for each field."""
        return jnp.sum(self.space.transform(fields) ** 2 / self.spectrum, axis=-1)

    def log_determinant(self) -> Array:
        return jnp.log(self.spectrum).sum()

    def floor(self) -> Array:
        """A lower bound on the eigenvalues."""
        return self.spectrum.min()


class Full(NamedTuple):
    """A covariance matrix, by its Cholesky root."""

    root: Array
    nugget: Array

    def apply(self, fields: Array) -> Array:
        return fields @ self.root @ self.root.T

    def solve(self, fields: Array) -> Array:
        return cho_solve((self.root, True), fields.T).T

    def draw(self, key: PRNGKeyArray, number: int) -> Array:
        return jax.random.normal(key, (number, len(self.root))) @ self.root.T

    def quadratic(self, fields: Array) -> Array:
        return jnp.sum(solve_triangular(self.root, fields.T, lower=True) ** 2, axis=0)

    def log_determinant(self) -> Array:
        return 2 * jnp.log(jnp.diag(self.root)).sum()

    def floor(self) -> Array:
        return self.nugget

    def plus(self, factor: Array) -> "Full":
        """C + FFᵀ."""
        return Full(jnp.linalg.cholesky(self.root @ self.root.T + factor @ factor.T), self.nugget)


class Factored(NamedTuple):
    """nugget · I + FFᵀ, whose inverse is (I − UUᵀ) / nugget. Build one with `factored`."""

    factor: Array
    nugget: Array
    core: Array  # the Cholesky root of nugget · I + FᵀF

    def apply(self, fields: Array) -> Array:
        return self.nugget * fields + jnp.einsum("...r,sr->...s", fields @ self.factor, self.factor)

    def solve(self, fields: Array) -> Array:
        weights = cho_solve((self.core, True), (fields @ self.factor).T).T
        return (fields - jnp.einsum("...r,sr->...s", weights, self.factor)) / self.nugget

    def draw(self, key: PRNGKeyArray, number: int) -> Array:
        size, rank = self.factor.shape
        white = jax.random.normal(key, (number, size + rank))
        return jnp.sqrt(self.nugget) * white[:, :size] + white[:, size:] @ self.factor.T

    def quadratic(self, fields: Array) -> Array:
        return jnp.sum(fields * self.solve(fields), axis=-1)

    def log_determinant(self) -> Array:
        size, rank = self.factor.shape
        return (size - rank) * jnp.log(self.nugget) + 2 * jnp.log(jnp.diag(self.core)).sum()

    def floor(self) -> Array:
        return self.nugget

    def plus(self, factor: Array) -> "Factored":
        return factored(jnp.hstack([self.factor, factor]), self.nugget)


Covariance = Circulant | Full | Factored


def factored(factor: Array, nugget: Array) -> Factored:
    """nugget · I + FFᵀ."""
    core = jnp.linalg.cholesky(nugget * jnp.eye(factor.shape[1]) + factor.T @ factor)
    return Factored(factor, nugget, core)


def covariance(space: Dense | LowRank, sd: Array, matern: Matern) -> Full | Factored:
    """The covariance of a field whose sd, nugget included, is `sd` at every site."""
    if isinstance(space, Dense):
        return Full(sd * space.root(matern), sd**2 * matern.nugget)
    return factored(sd * jnp.sqrt(1 - matern.nugget) * space.root(matern), sd**2 * matern.nugget)


def log_densities(matrix: Covariance, fields: Array) -> Array:
    """The normal log-density of each (field, site) row."""
    constant = fields.shape[-1] * jnp.log(2 * jnp.pi) + matrix.log_determinant()
    return -(matrix.quadratic(fields) + constant) / 2
