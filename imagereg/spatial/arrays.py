"""Functions that are written once, and run in NumPy or as a JAX program as their arrays do.

Compiling takes longer than a small problem does, so only large arrays are put on the device.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

# From this many locations, a map's programs repay their compiling within a fit or two.
_MANY_LOCATIONS = 10_000


def is_large(locations: int) -> bool:
    """Whether a domain of this many locations is worth compiling for."""
    return locations >= _MANY_LOCATIONS


def place(tree: Any, locations: int) -> Any:
    """A pytree of arrays, on the device if they serve a large domain."""
    return jax.device_put(tree) if is_large(locations) else tree


def on_device(tree: Any) -> bool:
    """Whether any array of a pytree is JAX's."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if on_device(arrays) else np


def jit_on_device(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`jax.jit` where an argument is on the device, and otherwise the plain function."""
    compiled = jax.jit(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        if not on_device((arguments, keywords)):
            return function(*arguments, **keywords)
        # A GPU otherwise multiplies float32 matrices with ten bits of mantissa.
        with jax.default_matmul_precision("highest"):
            return compiled(*arguments, **keywords)

    return call
