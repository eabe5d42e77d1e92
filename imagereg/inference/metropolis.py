"""Random-walk Metropolis for a few parameters, with a proposal that learns its shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

_TARGET_ACCEPTANCE = 0.3


class Walk(NamedTuple):
    """Where a walk ended, what the density gave there, and the proposal's root."""

    position: Array
    extra: Any
    proposal: Array


def random_walk(
    key: PRNGKeyArray,
    log_density: Callable[[Array], tuple[Array, Any]],
    position: Float[Array, " size"],
    proposal: Float[Array, "size size"],
    steps: int,
    rate: Array,
    start: tuple[Array, Any] | None = None,
) -> Walk:
    """Take Metropolis steps. `log_density` also returns anything worth keeping from its work.

    With a `rate` between 0 and 1, the proposal stretches along steps that are accepted and
    shrinks along the others (Vihola 2012, Statistics and Computing 22, 997). That learns a
    conditional's shape, which the covariance of the draws would not show. A rate of 0 leaves
    the density invariant. A proposal whose density is NaN is refused. `start` is what
    `log_density` gives at the position, if that is known.
    """
    # Without it, a first pass stands still to score the start, so the density is compiled once.
    still = np.arange(-(start is None), steps) < 0
    # Each call to the generator is a loop of its own to compile, so one gives the uniforms too.
    drawn = jax.random.normal(key, (len(still), len(position) + 1))
    normals, uniforms = jnp.where(still[:, None], 0, drawn[:, 1:]), ndtr(drawn[:, 0])

    def step(carry: tuple[Walk, Array], inputs: tuple[Array, ...]) -> tuple[Any, None]:
        (walk, current), (normal, uniform, first) = carry, inputs
        move = walk.proposal @ normal
        value, extra = log_density(walk.position + move)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(value - current, 0.0)))
        surprise = jnp.where(first, 0.0, rate * (chance - _TARGET_ACCEPTANCE))
        along = jnp.outer(move, normal) / jnp.maximum(normal @ normal, 1e-20)
        proposal = (walk.proposal + surprise / 2 * along) * jnp.exp(surprise / 4)
        place, extra, value = jax.tree.map(
            lambda new, old: jnp.where(first | (uniform < chance), new, old),
            (walk.position + move, extra, value),
            (walk.position, walk.extra, current),
        )
        return (Walk(place, extra, proposal), value), None

    value, extra = start or jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(log_density, position)
    )
    inputs = (normals, uniforms, jnp.asarray(still))
    return jax.lax.scan(step, (Walk(position, extra, proposal), value), inputs)[0][0]


def learning_rate(iteration: Array) -> Array:
    """The `rate` for a sweep of the warm-up."""
    return jnp.minimum(1.0, 4 / jnp.sqrt(iteration + 1.0)).astype(jnp.result_type(float))
