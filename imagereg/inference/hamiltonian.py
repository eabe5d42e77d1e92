"""Hamiltonian Monte Carlo for standard normals that are reweighted: p(x) ∝ N(x; 0, I) · w(x).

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

_GUIDED_ACCEPTANCE = 0.75
_LONGEST_GUIDED_STEP = 0.5
# A guide has the few parameters' sds given the rest, far below their own. So they move faster.
_PARAMETER_STEP_RATIO = 4.0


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
    """One transition for w = exp(−‖misfit(position, data)‖² / 2). A `rate` of 0 tunes nothing."""
    keys, identity = jax.random.split(key, 4), jnp.eye(len(position[0]))
    angle = tuning.step_size * jax.random.uniform(keys[0], minval=0.7)
    mass_matrix = identity + _MASS_FACTOR * tuning.step_size**2 * tuning.curvature
    stride = angle * solve_triangular(jnp.linalg.cholesky(mass_matrix), identity, lower=True).T

    def log_weight(position: Position, data: Any) -> Array:
        return -(misfit(position, data) ** 2) / 2

    position, accepted = _transition(keys[1:], log_weight, data, position, stride, angle, num_steps)
    jacobian = jax.jacfwd(lambda at: misfit((at, position[1]), data).ravel())(position[0])
    step_size = tuning.step_size * jnp.exp(rate / 2 * (accepted - _TARGET_ACCEPTANCE))
    longest = jnp.pi / 2 / num_steps  # a quarter turn renews the white noise
    curvature = tuning.curvature + rate * (jacobian.T @ jacobian - tuning.curvature)
    return position, Tuning(jnp.minimum(step_size, longest), curvature)


def guided_trajectory(
    key: PRNGKeyArray,
    log_weight: Callable[[Position, Any], Array],
    data: Any,
    position: Position,
    *,
    step_size: Array,
    num_steps: int,
    rate: Array,
) -> tuple[Position, Array, Array]:
    """One transition in the standard normals behind a guide q, where w = p / q.

    See Hoffman et al. 2019, arXiv:1903.03704.

    Returns:
        The new position, the step size tuned at `rate`, and the acceptance rate.
    """
    keys = jax.random.split(key, 4)
    # Short steps now and then get a chain out of places that are stiffer than the guide.
    angle = step_size * jax.random.uniform(keys[0], minval=0.4, maxval=1.2)
    stride = jnp.minimum(_PARAMETER_STEP_RATIO * angle, _LONGEST_GUIDED_STEP)
    position, accepted = _transition(keys[1:], log_weight, data, position, stride, angle, num_steps)
    tuned = step_size * jnp.exp(rate / 2 * (accepted - _GUIDED_ACCEPTANCE))
    return position, jnp.minimum(tuned, _LONGEST_GUIDED_STEP), accepted


def _transition(
    keys: PRNGKeyArray,
    log_weight: Callable[[Position, Any], Array],
    data: Any,
    position: Position,
    stride: Array,
    angle: Array,
    num_steps: int,
) -> tuple[Position, Array]:
    """Leapfrog steps and Metropolis's test: the new position, and the acceptance rate.

    log w is the sum of what `log_weight` returns. In a step the white noise turns by `angle`, and
    the parameters move by `stride`, a number or a matrix, times their momentum. Forces are computed
    in float32, which changes the path but not the density that it keeps.
    """
    fast, cos, sin = single_precision(data), jnp.cos(angle / 2), jnp.sin(angle / 2)

    def drift(position: Position, momentum: Position) -> tuple[Position, Position]:
        parameters = position[0] + jnp.dot(stride, momentum[0]) / 2
        white = cos * position[1] + sin * momentum[1]
        return (parameters, white), (momentum[0], cos * momentum[1] - sin * position[1])

    def leapfrog(_: Array, phase: tuple[Position, Position]) -> tuple[Position, Position]:
        position, momentum = drift(*phase)
        force = jax.grad(lambda at: log_weight(at, fast).sum())(single_precision(position))
        push = jnp.dot(force[0] - position[0], stride)
        return drift(position, (momentum[0] + push, momentum[1] + angle * force[1]))

    momentum: Any = tuple(
        jax.random.normal(key, part.shape) for key, part in zip(keys[:2], position, strict=True)
    )
    ended, last = jax.lax.fori_loop(0, num_steps, leapfrog, (position, momentum))
    ends = jax.tree.map(lambda *both: jnp.stack(both), ended, position)
    after, before = jax.lax.map(lambda at: log_weight(at, data), ends)
    # Summing differences keeps the energy accurate in float32.
    pairs = zip((*ended, *last), (*position, *momentum), strict=True)
    gain = (
        jnp.sum(after - before) - sum(jnp.sum((new - old) * (new + old)) for new, old in pairs) / 2
    )
    acceptance_rate = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0.0)))
    accepted = jax.random.uniform(keys[2]) < acceptance_rate
    return jax.tree.map(lambda both: jnp.where(accepted, *both), ends), acceptance_rate
