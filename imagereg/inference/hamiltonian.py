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
_MASS_FACTOR = 6.0


class Tuning(NamedTuple):
    """What a warm-up learns."""

    step_size: Float[Array, ""]
    curvature: Float[Array, "size size"]  # Gauss-Newton, of the likelihood in the parameters


def trajectory(
    key: PRNGKeyArray,
    misfit: Callable[[Position, Any], Array],
    data: Any,
    position: Position,
    *,
    tuning: Tuning,
    num_steps: int,
    rate: Array,
) -> tuple[Position, Tuning]:
    """One transition for the likelihood exp(−‖misfit(position, data)‖² / 2).

    Forces are computed in float32, which changes the path but not the density that it keeps.
    A `rate` of 0 leaves the tuning as it is.
    """
    keys, fast = jax.random.split(key, 4), single_precision(data)
    step_size = tuning.step_size * jax.random.uniform(keys[0], minval=0.7)
    identity = jnp.eye(len(position[0]))
    mass_matrix = identity + _MASS_FACTOR * tuning.step_size**2 * tuning.curvature
    inverse_mass_root = solve_triangular(jnp.linalg.cholesky(mass_matrix), identity, lower=True).T

    def drift(position: Position, momentum: Position) -> tuple[Position, Position]:
        parameters = position[0] + step_size / 2 * inverse_mass_root @ momentum[0]
        white, white_momentum = rotate(position[1], momentum[1], step_size / 2)
        return (parameters, white), (momentum[0], white_momentum)

    def leapfrog(_: Array, phase: tuple[Position, Position]) -> tuple[Position, Position]:
        position, momentum = drift(*phase)
        gradient_at = jax.grad(lambda at: jnp.sum(misfit(at, fast) ** 2) / 2)
        gradient = gradient_at(single_precision(position))
        kicked = (
            momentum[0] - step_size * (gradient[0] + position[0]) @ inverse_mass_root,
            momentum[1] - step_size * gradient[1],
        )
        return drift(position, kicked)

    momentum: Any = tuple(
        jax.random.normal(k, part.shape) for k, part in zip(keys[1:3], position, strict=True)
    )
    ended, last = jax.lax.fori_loop(0, num_steps, leapfrog, (position, momentum))
    before, after = (
        (misfit(position, data), *position, *momentum),
        (misfit(ended, data), *ended, *last),
    )
    # Differences keep the sum accurate in float32.
    loss = sum(jnp.sum((new - old) * (new + old)) for new, old in zip(after, before, strict=True))
    acceptance_rate = jnp.nan_to_num(jnp.exp(jnp.minimum(-loss / 2, 0.0)))
    accepted = jax.random.uniform(keys[3]) < acceptance_rate
    parameters, white = jax.tree.map(lambda *ends: jnp.where(accepted, *ends), ended, position)

    jacobian = jax.jacfwd(lambda at: misfit((at, white), data).ravel())(parameters)
    longest = jnp.pi / 2 / num_steps  # a quarter turn renews the white noise
    return (parameters, white), Tuning(
        jnp.minimum(
            tuning.step_size * jnp.exp(rate / 2 * (acceptance_rate - _TARGET_ACCEPTANCE)), longest
        ),
        tuning.curvature + rate * (jacobian.T @ jacobian - tuning.curvature),
    )


def rotate(position: Array, momentum: Array, angle: Array) -> tuple[Array, Array]:
    """The exact motion under a standard normal density."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return cos * position + sin * momentum, cos * momentum - sin * position
