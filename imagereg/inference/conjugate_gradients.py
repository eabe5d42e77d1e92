"""Preconditioned conjugate gradients that say whether they converged."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Operator = Callable[[Array], Array]
Tree = TypeVar("Tree")

_ROUNDS = 6
# How far float32 is trusted to reduce a residual in one round.
_DEEPEST = 1e-6
# The iterations that a `Path` keeps, which are its quadrature's nodes.
_NODES = 32


class Effort(NamedTuple):
    """Iterations spent, and the number of solves that stopped short of their tolerance."""

    iterations: Array
    failures: Array

    @staticmethod
    def none() -> "Effort":
        return Effort(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def plus(self, other: "Effort") -> "Effort":
        """Add another effort, or a stack of them."""
        return Effort(*(a + b.sum(dtype=jnp.int32) for a, b in zip(self, other, strict=True)))


class Path(NamedTuple):
    """A solve's iterations, whose first coefficients give Lanczos's tridiagonal matrix."""

    iterations: Array
    sizes: Array  # (node,): rᵀPr, for the residual r and the preconditioner P
    lengths: Array  # (node,): of the steps

    def quadrature(self, function: Operator) -> Array:
        """Gauss's rule for zᵀf(M)z, where z = P^½·target and M = P^½·operator·P^½."""
        taken = jnp.arange(1, _NODES) < self.iterations
        ratios = jnp.where(taken, self.sizes[1:] / self.sizes[:-1], 0)
        lower = (jnp.eye(_NODES) + jnp.diag(jnp.sqrt(ratios), -1)) / jnp.sqrt(self.lengths)
        nodes, vectors = jnp.linalg.eigh(lower @ lower.T)
        return self.sizes[0] * vectors[0] ** 2 @ function(nodes)


def single_precision(tree: Tree) -> Tree:
    """A pytree with its floats in float32."""
    return jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        tree,
    )


def refined_solve(
    operator: Operator,
    fast_operator: Operator,
    precondition: Operator,
    target: Array,
    threshold: Any,
    limit: Any,
) -> tuple[Array, Effort]:
    """Solve operator(x) = target, until the residual's sum of squares is below `threshold`.

    The iterations use `fast_operator` and `precondition` in float32, where an FFT takes under
    half the time. The true residual is then computed, and solved for again if it is too large.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, residual, iterations, rounds = carry
        return (jnp.sum(residual**2) > threshold) & (iterations < limit) & (rounds < _ROUNDS)

    def refine(carry: tuple[Array, ...]) -> Any:
        solution, residual, iterations, rounds = carry
        goal = jnp.maximum(0.8 * threshold, _DEEPEST**2 * jnp.sum(residual**2))
        change, path = iterate(
            fast_operator, precondition, residual.astype(jnp.float32), goal, limit - iterations
        )
        solution += change.astype(solution.dtype)
        return solution, target - operator(solution), iterations + path.iterations, rounds + 1

    start = (jnp.zeros_like(target), target, *Effort.none())
    solution, residual, iterations, _ = jax.lax.while_loop(unfinished, refine, start)
    return solution, Effort(iterations, (~(jnp.sum(residual**2) <= threshold)).astype(jnp.int32))


def iterate(
    operator: Operator, precondition: Operator, target: Array, goal: Any, limit: Any
) -> tuple[Array, Path]:
    """Steps from zero, until the running residual's sum of squares is below `goal`."""

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (jnp.sum(carry[1] ** 2) > goal) & (carry[-1].iterations < limit)

    def step(carry: tuple[Any, ...]) -> Any:
        solution, residual, direction, before, (done, sizes, lengths) = carry
        smoothed = precondition(residual)
        size = jnp.sum(smoothed * residual)
        direction = smoothed + size / before * direction
        image = operator(direction)
        length = size / jnp.sum(direction * image)
        solution, residual = solution + length * direction, residual - length * image
        here = jnp.arange(_NODES) == done
        path = Path(done + 1, jnp.where(here, size, sizes), jnp.where(here, length, lengths))
        return solution, residual, direction, size, path

    zero, ones = jnp.zeros_like(target), jnp.ones(_NODES, target.dtype)
    start = (zero, target, zero, ones[0], Path(jnp.zeros((), jnp.int32), ones, ones))
    solution, *_, path = jax.lax.while_loop(unfinished, step, start)
    return solution, path
