"""Ridge regression in JAX, with its coefficients integrated out or drawn from standard normals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

# From this many rows on, a Gram matrix is faster in blocks, of which half are mirrored.
_MANY_ROWS, _BLOCKS = 200, 4


class MarginalRidge(NamedTuple):
    """target = design · white + noise. `gram` is the smaller of the design's two."""

    design: Array
    gram: Array
    target: Array

    @staticmethod
    def of(design: Array, target: Array) -> "MarginalRidge":
        wide = design.shape[0] <= design.shape[1]
        return MarginalRidge(design, _gram(design if wide else design.T), target)

    def evidence(self, gain: Any, sd: Array) -> tuple[Array, Array]:
        """log p(target) with the design times `gain`, and the factor that `transform` needs."""
        matrix = jnp.eye(len(self.gram)) + (gain / sd) ** 2 * self.gram
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        target = self.target / sd
        if len(factor) == len(target):
            squares = jnp.sum(solve_triangular(factor, target, lower=True) ** 2)
        else:
            mean = cho_solve((factor, True), gain / sd * (target @ self.design))
            squares = mean @ mean + jnp.sum((target - gain / sd * (self.design @ mean)) ** 2)
        return -squares / 2 - jnp.log(jnp.diag(factor)).sum() - len(target) * jnp.log(sd), factor

    def transform(self, normals: Array, sd: Array, factor: Array) -> tuple[Array, Array]:
        """A draw given the target, as an affine map of standard normals, and its log-determinant.

        With B = design / sd and FFᵀ = I + BBᵀ, a root of (I + BᵀB)⁻¹ is I − BᵀF⁻ᵀ(F + I)⁻¹B.
        """
        design, target = self.design, self.target / sd
        if len(factor) == len(target):
            raised = factor + jnp.eye(len(factor))
            seen = solve_triangular(raised, design @ normals / sd, lower=True)
            dual = solve_triangular(factor, target, lower=True) - seen
            white = normals + solve_triangular(factor, dual / sd, lower=True, trans=1) @ design
        else:
            white = cho_solve((factor, True), target / sd @ design + factor @ normals)
        return white, -jnp.log(jnp.diag(factor)).sum()

    def undo(self, white: Array, sd: Array, factor: Array) -> Array:
        """The normals that `transform` takes to this white noise.

        Its root's inverse, I + Bᵀ(F + I)⁻ᵀB, takes the mean to Bᵀ(F + I)⁻ᵀ(I + F⁻¹) target / sd.
        """
        design, target = self.design, self.target / sd
        if len(factor) == len(target):
            raised = factor + jnp.eye(len(factor))
            gap = design @ white / sd - target - solve_triangular(factor, target, lower=True)
            return white + solve_triangular(raised, gap / sd, lower=True, trans=1) @ design
        return white @ factor - solve_triangular(factor, target / sd @ design, lower=True)


def _gram(rows: Array) -> Array:
    if len(rows) < _MANY_ROWS:
        return rows @ rows.T
    parts, order = jnp.array_split(rows, _BLOCKS), range(_BLOCKS)
    lower = {(i, j): parts[i] @ parts[j].T for i in order for j in range(i + 1)}
    return jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in order] for i in order])
