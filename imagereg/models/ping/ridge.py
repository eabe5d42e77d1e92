"""With a scalar outcome, a component given the others is a ridge regression on its white noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray


class Ridge(NamedTuple):
    """target = design · white + noise. `gram` is the smaller of the design's two."""

    design: Array
    gram: Array
    target: Array

    @staticmethod
    def of(design: Array, target: Array) -> "Ridge":
        wide = design.shape[0] <= design.shape[1]
        return Ridge(design, design @ design.T if wide else design.T @ design, target)

    def evidence(self, gain: Any, sd: Array) -> tuple[Array, Array]:
        """log p(target) with the design times `gain`, and the factor that `draw` needs."""
        matrix = jnp.eye(len(self.gram)) + (gain / sd) ** 2 * self.gram
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        target = self.target / sd
        if len(factor) == len(target):
            squares = jnp.sum(solve_triangular(factor, target, lower=True) ** 2)
        else:
            mean = cho_solve((factor, True), gain / sd * (target @ self.design))
            squares = mean @ mean + jnp.sum((target - gain / sd * (self.design @ mean)) ** 2)
        return -squares / 2 - jnp.log(jnp.diag(factor)).sum() - len(target) * jnp.log(sd), factor

    def draw(self, key: PRNGKeyArray, gain: Any, sd: Array, factor: Array) -> Array:
        """The white noise given the target, by Matheron's rule."""
        white, noise = jnp.split(
            jax.random.normal(key, (sum(self.design.shape),)), [self.design.shape[1]]
        )
        gap = (self.target - gain * (self.design @ white)) / sd - noise
        if len(factor) == len(gap):
            return white + gain / sd * (cho_solve((factor, True), gap) @ self.design)
        return white + gain / sd * cho_solve((factor, True), gap @ self.design)

    def transform(self, normals: Array, sd: Array, factor: Array) -> tuple[Array, Array]:
        """The same draw as an affine map of as many standard normals, and its log-determinant.

        With B = design / sd and FFᵀ = I + BBᵀ, a root of (I + BᵀB)⁻¹ is I − BᵀF⁻ᵀ(F + I)⁻¹B.
        """
        design, target = self.design / sd, self.target / sd
        if len(factor) == len(target):
            seen = solve_triangular(factor + jnp.eye(len(factor)), design @ normals, lower=True)
            dual = solve_triangular(factor, target, lower=True) - seen
            white = normals + solve_triangular(factor, dual, lower=True, trans=1) @ design
        else:
            white = cho_solve((factor, True), target @ design + factor @ normals)
        return white, -jnp.log(jnp.diag(factor)).sum()
