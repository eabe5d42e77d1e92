"""Hamiltonian Monte Carlo for standard normals under a Gaussian likelihood.

The position is a few parameters and a long vector of white noise. The white noise's prior is
integrated exactly, as a rotation, so the step does not shrink with its length (Beskos, Pinski,
Sanz-Serna and Stuart 2011, Stochastic Processes and their Applications 121, 2201).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.inference.conjugate_gradients import single_precision

# The parameters, and the white noise.
Position = tuple[Array, Array]

_TARGET_ACCEPTANCE = 0.7
# The parameters' mass over step² · curvature. It keeps them well inside the limit of stability.
_HEAVINESS = 6.0


class Tuning(NamedTuple):
    """What a warm-up learns."""

    step: Float[Array, ""]
    curvature: Float[Array, "size size"]  # Gauss-Newton, of the likelihood in the parameters


def trajectory(
    key: PRNGKeyArray,
    misfit: Callable[[Position, Any], Array],
    data: Any,
    position: Position,
    tuning: Tuning,
    steps: int,
    rate: Array,
) -> tuple[Position, Tuning]:
    """One transition for the likelihood exp(−‖misfit(position, data)‖² / 2).

    Forces are computed in float32, which changes the path but not the density that it keeps.
    A `rate` of 0 leaves the tuning as it is.
    """
    keys, fast = jax.random.split(key, 4), single_precision(data)
    step = tuning.step * jax.random.uniform(keys[0], minval=0.7)
    identity = jnp.eye(len(position[0]))
    mass = identity + _HEAVINESS * tuning.step**2 * tuning.curvature
    agility = solve_triangular(jnp.linalg.cholesky(mass), identity, lower=True).T

    def drift(position: Position, momentum: Position) -> tuple[Position, Position]:
        (few, white), (push, spin) = position, momentum
        cos, sin = jnp.cos(step / 2), jnp.sin(step / 2)
        moved = (few + step / 2 * agility @ push, cos * white + sin * spin)
        return moved, (push, cos * spin - sin * white)

    def leap(_: Array, phase: tuple[Position, Position]) -> tuple[Position, Position]:
        position, (push, spin) = drift(*phase)
        slopes = jax.grad(lambda at: jnp.sum(misfit(at, fast) ** 2) / 2)(single_precision(position))
        push -= step * (slopes[0] + position[0]) @ agility
        return drift(position, (push, spin - step * slopes[1]))

    momentum: Any = tuple(
        jax.random.normal(k, part.shape) for k, part in zip(keys[1:3], position, strict=True)
    )
    ended, last = jax.lax.fori_loop(0, steps, leap, (position, momentum))
    before, after = (
        (misfit(position, data), *position, *momentum),
        (misfit(ended, data), *ended, *last),
    )
    # Differences keep the sum accurate in float32.
    loss = sum(jnp.sum((new - old) * (new + old)) for new, old in zip(after, before, strict=True))
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(-loss / 2, 0.0)))
    accepted = jax.random.uniform(keys[3]) < chance
    few, white = (jnp.where(accepted, new, old) for new, old in zip(ended, position, strict=True))

    slopes = jax.jacfwd(lambda at: misfit((at, white), data).ravel())(few)
    longest = jnp.pi / 2 / steps  # a quarter turn renews the white noise
    return (few, white), Tuning(
        jnp.minimum(tuning.step * jnp.exp(rate / 2 * (chance - _TARGET_ACCEPTANCE)), longest),
        tuning.curvature + rate * (slopes.T @ slopes - tuning.curvature),
    )
