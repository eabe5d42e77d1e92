"""Spend less time compiling: skip the optimiser where it cannot repay its cost."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from imagereg.runtime.arrays import jit_on_device
from imagereg.runtime.compiler import jit

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

# XLA's older code generator for CPUs compiles about twice as fast, but may not vectorise a loop.
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
# With this too, a program compiles about six times as fast, and runs up to ten times as slowly.
_UNOPTIMISED = ("xla_backend_optimization_level", 0)
# Up to this many entries in its largest argument, a few unoptimised calls cost under a second.
_SMALL = 4_000_000


def jit_for_few_calls(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`jax.jit`, for a function that a fit calls only a few times."""
    optimised = jit(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        is_small = largest_array((arguments, keywords)) <= _SMALL
        return (unoptimised(function) if is_small else optimised)(*arguments, **keywords)

    return call


def few_calls_on_device(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`jit_for_few_calls`, for a function that runs in NumPy if its arrays are on the host."""
    return jit_on_device(function, jit_for_few_calls)


@cache
def unoptimised(function: Callable[..., Output], *static: int) -> Callable[..., Output]:
    """`jax.jit` without the optimiser. The arguments at the `static` positions are not traced."""
    return jit(function, static, (_OLDER_EMITTERS, _UNOPTIMISED))


def largest_array(tree: Any) -> float:
    """The entries in a pytree's largest array. Infinite inside another program, which decides."""
    leaves = jax.tree.leaves(tree)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return np.inf
    return max(map(np.size, leaves), default=0)
