"""Hamiltonian Monte Carlo in the standard normals behind a guide.

If the guide were exact, they would be standard normal under the posterior too. That part of the
motion is a rotation, and the force is only the gradient of log p − log q (Hoffman et al. 2019,
arXiv:1903.03704). The position is a few parameters and a long vector, as in `hamiltonian`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from imagereg.inference.conjugate_gradients import single_precision
from imagereg.inference.hamiltonian import Position, rotate

_TARGET_ACCEPTANCE = 0.75
_LONGEST_STEP = 0.5
# A guide has the few parameters' sds given the rest, far below their own. So they move faster.
_PARAMETER_STEP_RATIO = 4.0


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
    """One transition: the new position, the step size tuned at `rate`, and the acceptance rate.

    Forces are computed in float32, which changes the path but not the density that it keeps.
    """
    keys, fast = jax.random.split(key, 4), single_precision(data)
    # Short steps now and then get a chain out of places that are stiffer than the guide.
    angle = step_size * jax.random.uniform(keys[0], minval=0.4, maxval=1.2)
    stride = jnp.minimum(_PARAMETER_STEP_RATIO * angle, _LONGEST_STEP)

    def drift(position: Position, momentum: Position) -> tuple[Position, Position]:
        white, white_momentum = rotate(position[1], momentum[1], angle / 2)
        return (position[0] + stride / 2 * momentum[0], white), (momentum[0], white_momentum)

    def leapfrog(_: Array, phase: tuple[Position, Position]) -> tuple[Position, Position]:
        position, momentum = drift(*phase)
        force = jax.grad(log_weight)(single_precision(position), fast)
        kicked = (momentum[0] + stride * (force[0] - position[0]), momentum[1] + angle * force[1])
        return drift(position, kicked)

    momentum: Any = tuple(
        jax.random.normal(k, part.shape) for k, part in zip(keys[1:3], position, strict=True)
    )
    ended, last = jax.lax.fori_loop(0, num_steps, leapfrog, (position, momentum))
    pairs = zip((*ended, *last), (*position, *momentum), strict=True)
    ends = jax.tree.map(lambda *both: jnp.stack(both), ended, position)
    after, before = jax.lax.map(lambda at: log_weight(at, data), ends)
    gain = after - before - sum(jnp.sum((new - old) * (new + old)) for new, old in pairs) / 2
    acceptance_rate = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0.0)))
    accepted = jax.random.uniform(keys[3]) < acceptance_rate
    tuned = step_size * jnp.exp(rate / 2 * (acceptance_rate - _TARGET_ACCEPTANCE))
    position = jax.tree.map(lambda both: jnp.where(accepted, *both), ends)
    return position, jnp.minimum(tuned, _LONGEST_STEP), acceptance_rate
