"""The variational driver: iterate a compiled update until it settles, or until the cap."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers

from imagereg.inference.progress import progress_bar

# (iteration, state, data) -> (state, how much the estimate moved). Defined at module level.
Update = Callable[[Array, Any, Any], tuple[Any, Float[Array, ""]]]
Guide = Callable[[Any], None]

_CHUNK = 20
_BYTES_PER_BATCH = 2**24


class Optimum(NamedTuple):
    """Where an iteration stopped."""

    state: Any
    converged: bool
    iterations: int


def iterate(
    update: Update,
    state: Any,
    data: Any,
    *,
    max_iterations: int,
    tolerance: float,
    label: str = "",
    progress: bool = False,
) -> Optimum:
    """Apply `update` until the change that it reports is at most `tolerance`."""
    done, change = 0, np.inf
    with progress_bar(label, max_iterations, progress) as advance:
        while done < max_iterations and change > tolerance:
            stop = min(done + _CHUNK, max_iterations)
            reached, state, moved = run_updates(update, state, data, done, stop, tolerance)
            done, change = int(reached), float(moved)
            advance(done)
    if np.isnan(change):
        raise FloatingPointError(
            f"{label or 'The fit'} left the range of floating-point numbers at iteration {done}. "
            'If it ran in float32, try dtype="float64".'
        )
    return Optimum(state, change <= tolerance, done)


@partial(jax.jit, static_argnums=0)
def run_updates(
    update: Update, state: Any, data: Any, start: Any, stop: Any, tolerance: Any
) -> tuple[Array, Any, Array]:
    """Iterations `start` to `stop`, or fewer if the change falls to the tolerance."""

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        state, change = update(carry[0], carry[1], data)
        return carry[0] + 1, state, change.astype(float)

    first = (start, state, jnp.array(jnp.inf, float))
    return jax.lax.while_loop(lambda c: (c[0] < stop) & (c[2] > tolerance), step, first)


def draw_from_guide(guide: Guide, parameters: Any, seed: int, number: int) -> dict[str, np.ndarray]:
    """Independent draws of a NumPyro guide's deterministic sites, as (1, draw, ...) arrays."""
    keys = jax.random.split(jax.random.key(seed), number)
    shapes = _draw_batch.eval_shape(guide, parameters, keys[:1])
    batch = int(np.clip(_BYTES_PER_BATCH // (8 * sum(s.size for s in shapes.values())), 1, number))
    draws = {name: np.empty((1, number, *s.shape[1:]), s.dtype) for name, s in shapes.items()}
    for start in range(0, number, batch):
        rows = np.minimum(np.arange(start, start + batch), number - 1)
        for name, values in _draw_batch(guide, parameters, keys[rows]).items():
            draws[name][0, rows] = values
    return draws


@partial(jax.jit, static_argnums=0)
def _draw_batch(guide: Guide, parameters: Any, keys: PRNGKeyArray) -> dict[str, Array]:
    def draw(key: PRNGKeyArray) -> dict[str, Array]:
        sites = handlers.trace(handlers.seed(guide, key)).get_trace(parameters)
        return {name: s["value"] for name, s in sites.items() if s["type"] == "deterministic"}

    return jax.vmap(draw)(keys)
