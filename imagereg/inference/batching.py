"""When `vmap` should loop."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

_LARGE = 4000


def in_turn_if_large(function: Callable[..., Any], images: Array) -> Callable[..., Any]:
    """Under `vmap`, chains or fits on large images take turns.

    Batched, their intermediate arrays would not stay in the cache, and each would iterate until
    the slowest had finished. `function` must take all that varies as its arguments.
    """
    return jax.custom_batching.sequential_vmap(function) if images.size > _LARGE else function
