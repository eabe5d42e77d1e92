"""When `vmap` should loop."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from imagereg.runtime.arrays import on_device, scan

_LARGE = 4000


def in_turn_if_large(function: Callable[..., Any], images: Array) -> Callable[..., Any]:
    """Under `vmap`, chains or fits on large images take turns.

    Batched, their intermediate arrays would not stay in the cache, and each would iterate until
    the slowest had finished. `function` must take all that varies as its arguments.
    """
    return jax.custom_batching.sequential_vmap(function) if images.size > _LARGE else function


def each(function: Callable[..., Any], *stacked: Any, in_turn: bool) -> Any:
    """Map a function over the first axis, by `vmap` or by a loop. NumPy's arrays always loop.

    On a CPU, a batch of factorisations waits for the thread pool that it runs in. Independent
    batches can then take every thread and wait for ever, so they need the loop.
    """
    if in_turn or not on_device(stacked):
        return scan(lambda _, own: (None, function(*own)), None, stacked)[1]
    return jax.vmap(function)(*stacked)
