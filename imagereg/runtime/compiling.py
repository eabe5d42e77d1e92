"""The library's one wrapper of `jax.jit`."""

import os
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax
import numpy as np
from scipy import sparse

from imagereg.runtime.arrays import on_device

Option = tuple[str, Any]

# XLA shares a long elementwise loop among the cores, in code that takes up to four times the work.
# Matrix products use all the cores either way.
_WHOLE_LOOPS = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_FEW_CORES = 4
# With these a program compiles about six times as fast, and runs up to ten times as slowly.
_UNOPTIMISED = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
# Up to this many entries in its largest argument, a few unoptimised calls cost under a second.
_SMALL = 4_000_000


def jit(
    function: Callable[..., Any] | None = None,
    *,
    static: tuple[int, ...] = (),
    numpy: bool = False,
    few_calls: bool = False,
) -> Any:
    """Compile a function, at full matmul precision and with the options that suit the device.

    Args:
        function: What to compile. Without it, this returns a decorator.
        static: The positions of the arguments that are not traced.
        numpy: The function is written with `runtime.arrays`, and runs uncompiled when all its
            arrays are NumPy's. It may take SciPy's sparse matrices.
        few_calls: A fit calls it only a few times, so small arguments do not repay the optimiser.
    """
    if function is None:
        return partial(jit, static=static, numpy=numpy, few_calls=few_calls)

    @cache
    def compiled(*options: Option) -> Any:
        return jax.jit(function, static_argnums=static, compiler_options=dict(options))

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        if numpy and not on_device(leaves):
            # As on the device, the side of a `where` that is not taken may overflow.
            with np.errstate(all="ignore"):
                return function(*arguments, **keywords)
        if numpy:
            arguments = jax.tree.map(_for_device, arguments)
        # A GPU otherwise multiplies float32 matrices with ten bits of mantissa.
        with jax.default_matmul_precision("highest"):
            return compiled(*_options(leaves, few_calls))(*arguments, **keywords)

    return call


def _for_device(argument: Any) -> Any:
    if not sparse.issparse(argument):
        return argument
    from jax.experimental.sparse import BCOO

    return BCOO.from_scipy_sparse(argument)


@jit(numpy=True)
def product(left: Any, right: Any) -> Any:
    """The matrix product, on the device if either is there."""
    return left @ right


def _options(leaves: list[Any], few_calls: bool) -> tuple[Option, ...]:
    """XLA's options for a call. Only a program on a CPU that is inside no other may have any."""
    # A call on constants alone may be part of a program too, where every new array is traced.
    probe = jax.device_put(0)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (probe, *leaves)):
        return ()
    if next(iter(probe.devices())).platform != "cpu":
        return ()
    wanted = _UNOPTIMISED * (few_calls and max(map(np.size, leaves), default=0) <= _SMALL)
    return tuple(filter(_is_accepted, wanted + (_WHOLE_LOOPS,) * (1 < _cores() <= _FEW_CORES)))


def _cores() -> int:
    """As many as XLA counts."""
    if (given := os.environ.get("NPROC", "")).isdigit():
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _is_accepted(option: Option) -> bool:
    """XLA promises nothing about its options, so each is tried first."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
