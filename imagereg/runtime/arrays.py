"""Functions that are written once, and run in NumPy or as a JAX program as their arrays do.

Compiling takes longer than a small problem does, so only large arrays are put on the device.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from imagereg.runtime import compiler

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
    leaves = jax.tree.leaves(tree)
    return any(type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) for leaf in leaves)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if on_device(arrays) else np


def jit_on_device(
    function: Callable[Arguments, Output], jit: Callable[..., Any] = compiler.jit
) -> Callable[Arguments, Output]:
    """`jit` where an argument is on the device, and otherwise the plain function."""
    compiled = jit(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        if not on_device((arguments, keywords)):
            # As on the device, the side of a `where` that is not taken may overflow.
            with np.errstate(all="ignore"):
                return function(*arguments, **keywords)
        # A GPU otherwise multiplies float32 matrices with ten bits of mantissa.
        with jax.default_matmul_precision("highest"):
            return compiled(*arguments, **keywords)

    return call


def repeat(times: Any, step: Callable[[Any, Output], Output], state: Output) -> Output:
    """`jax.lax.fori_loop` from zero."""
    if on_device(state):
        return jax.lax.fori_loop(0, times, step, state)
    for number in range(times):
        state = step(number, state)
    return state


def scan(
    step: Callable[[Output, Any], tuple[Output, Any]], state: Output, rows: Any
) -> tuple[Output, Any]:
    """`jax.lax.scan`."""
    if on_device((state, rows)):
        return jax.lax.scan(step, state, rows)
    (leaves, structure), outputs = jax.tree.flatten(rows), []
    for row in zip(*leaves, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: namespace(parts).stack(parts), *outputs)
