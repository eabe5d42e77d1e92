"""`jax.jit`, with the options of XLA's compiler that suit the machine."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

Output = TypeVar("Output")
Option = tuple[str, Any]

# XLA shares a long elementwise loop among the cores, in code that takes up to four times the work.
# Matrix products use all the cores either way.
_WHOLE_LOOPS = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_FEW_CORES = 4


def jit(
    function: Callable[..., Output], static: tuple[int, ...] = (), options: tuple[Option, ...] = ()
) -> Callable[..., Output]:
    """Compile a function, whose arguments at the `static` positions are not traced.

    Inside another program it is plain `jax.jit`, since only the outermost may have options.
    """
    inner = jax.jit(function, static_argnums=static)

    @cache
    def outermost() -> Callable[..., Output]:
        wanted = (*options, _WHOLE_LOOPS) if 1 < _cores() <= _FEW_CORES else options
        chosen = dict(filter(_is_accepted, wanted))
        return jax.jit(function, static_argnums=static, compiler_options=chosen)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Output:
        return (inner if _is_traced((arguments, keywords)) else outermost())(*arguments, **keywords)

    return call


def _is_traced(arguments: Any) -> bool:
    """A call on constants alone may be part of a program too, where every new array is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return True
    return isinstance(jax.device_put(0), jax.core.Tracer)


def _cores() -> int:
    """As many as XLA counts."""
    if (given := os.environ.get("NPROC", "")).isdigit():
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _is_accepted(option: Option) -> bool:
    """XLA promises nothing about its options, so each is tried first."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
