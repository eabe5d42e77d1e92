"""What a model hands to the chain driver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray


class Sampler(NamedTuple):
    """Pure functions for one chain. `state`, `info` and `data` are NamedTuples of arrays.

    The functions must be defined at module level and close over nothing: the driver compiles
    once for each sampler and shape of data. Options that shape the computation go into `data`
    as static leaves (`jax.tree_util.register_static`).

    Attributes:
        init: `(key, data) -> state`.
        sweep: `(key, state, data) -> (state, info)`. `info` becomes `sample_stats`.
        record: `(state, data) -> {name: array}`, the draws to store, in the user's units.
        sites: `(state, data) -> {site: value}`, the latent sites of the NumPyro program.
        summarise: `(state, data) -> {name: array}`, of which only mean and sd are kept.
        adapt: `(state, info, iteration, data) -> state`, applied after each warm-up sweep.
    """

    init: Callable[[PRNGKeyArray, Any], Any]
    sweep: Callable[[PRNGKeyArray, Any, Any], tuple[Any, Any]]
    record: Callable[[Any, Any], dict[str, Array]]
    sites: Callable[[Any, Any], dict[str, Array]]
    summarise: Callable[[Any, Any], dict[str, Array]] | None = None
    adapt: Callable[[Any, Any, Array, Any], Any] | None = None


def transition(
    sampler: Sampler, key: PRNGKeyArray, state: Any, data: Any, iteration: Array, num_warmup: Any
) -> tuple[Any, Any]:
    """One sweep of a chain. Its randomness depends on the chain's key and the iteration alone."""
    state, info = sampler.sweep(jax.random.fold_in(key, iteration + 1), state, data)
    if (adapt := sampler.adapt) is not None:
        state = jax.lax.cond(
            iteration < num_warmup, lambda s: adapt(s, info, iteration, data), lambda s: s, state
        )
    return state, info


def initial_state(sampler: Sampler, key: PRNGKeyArray, data: Any) -> Any:
    """A chain's first state, with no weakly typed leaf to force a second compilation."""
    state = sampler.init(jax.random.fold_in(key, 0), data)
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)), state)
