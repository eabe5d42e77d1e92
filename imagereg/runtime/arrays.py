"""Functions that are written once, and run in NumPy or as a JAX program as their arrays do.

Compiling takes longer than a small problem does, so a CPU keeps small ones in NumPy. That choice is
made here alone, by `runs_in_jax`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
Output = TypeVar("Output")

# From this many locations, a map's programs repay their compiling within a fit or two.
_MANY_LOCATIONS = 10_000


def named_device() -> Any:
    """The device that the user chose for this thread, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def runs_in_jax(locations: int = 0) -> bool:
    """Whether a domain's work runs in JAX: if it is large, or a device is named, or on a GPU.

    Give no `locations` for work that a CPU does faster in NumPy at any size.
    """
    is_large = locations >= _MANY_LOCATIONS
    return is_large or named_device() is not None or jax.default_backend() != "cpu"


def place(tree: Any, locations: int = 0) -> Any:
    """A pytree of arrays, on the device if they serve a large domain."""
    return jax.device_put(tree) if runs_in_jax(locations) else tree


def to_device(tree: Tree) -> Tree:
    """Put a pytree of arrays and numbers on the device, with floats in the current precision."""

    def convert(leaf: Any) -> jax.Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return jnp.asarray(leaf)
        dtype = jnp.result_type(float)
        if isinstance(leaf, jax.Array):
            return jnp.asarray(leaf, dtype)
        # The device compiles a program for each shape that it converts, but widening a large
        # matrix on the host would hold one more copy of it.
        if np.asarray(leaf).nbytes > 2**24:
            return jnp.asarray(jax.device_put(leaf), dtype)
        return jax.device_put(np.array(leaf, dtype))

    return jax.tree.map(convert, tree)


def placed(tree: Tree, locations: int) -> Tree:
    """`to_device` for a large domain. A small one's arrays stay NumPy's, in the same precision."""
    if runs_in_jax(locations):
        return to_device(tree)
    dtype = jnp.result_type(float)
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, arrays)


def on_device(tree: Any) -> bool:
    """Whether any array of a pytree is JAX's."""
    leaves = jax.tree.leaves(tree)
    return any(type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) for leaf in leaves)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if on_device(arrays) else np


def subtract_at(values: Any, index: Any, amount: Any) -> Any:
    """The values, less an amount at `index`. NumPy's are overwritten."""
    if on_device((values, amount)):
        return jnp.asarray(values).at[index].add(-amount)
    values[index] -= amount
    return values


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
