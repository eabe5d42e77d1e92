"""The arguments of `fit`, as the drivers take them, and the precision that a fit runs in."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from imagereg.inference.fingerprint import Fingerprint
from imagereg.inference.optimizers import require_optimizer
from imagereg.runtime.arrays import is_large
from imagereg.runtime.messages import InputError, require_between, require_integer

Tree = TypeVar("Tree")

_FEW_ENTRIES = 2**24


@dataclass(frozen=True)
class Settings:
    """How to run a fit. `fingerprint` names the data and the options, for the checkpoint."""

    seed: int = 0
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    progress: bool = False
    checkpoint: Path | None = None
    memory_budget: float = 2**30
    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    optimizer: Any = None  # an optax transformation, in place of the method's own

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, 0)
        require_between("seed", self.seed, 0, 2**32 - 1, closed=True)
        require_integer("num_chains", self.num_chains)
        require_between("memory_budget", self.memory_budget, 0)
        if self.num_warmup is not None:
            require_integer("num_warmup", self.num_warmup, 0)
        if self.num_samples is not None:
            require_integer("num_samples", self.num_samples)
        if self.optimizer is not None:
            require_optimizer(self.optimizer)

    def with_defaults(self, *, num_warmup: int, num_samples: int) -> "Settings":
        """Fill in the lengths that the user left open."""
        return replace(
            self,
            num_warmup=num_warmup if self.num_warmup is None else self.num_warmup,
            num_samples=self.num_samples or num_samples,
        )

    def for_part(self, name: str) -> "Settings":
        """Settings for one of several runs inside a fit, with a checkpoint of its own."""
        path = self.checkpoint and self.checkpoint.with_name(f"{self.checkpoint.name}.{name}")
        return replace(self, checkpoint=path, fingerprint=self.fingerprint.extended(f"/{name}"))

    def independent_draws(self, bytes_per_draw: int, default: int = 1000) -> int:
        """How many draws to take from an approximation, within the memory budget."""
        return max(min(self.num_samples or default, int(self.memory_budget // bytes_per_draw)), 1)


def stored_dtype(entries: int, dtype: Any) -> Any:
    """The precision in which to keep draws that were made in single: the fit's, if they are few."""
    return dtype if entries <= _FEW_ENTRIES else np.float32


def current_platform() -> str:
    """Where new arrays go: "cpu" or "gpu"."""
    return next(iter(jax.device_put(np.zeros((), bool)).devices())).platform


def resolve_dtype(dtype: Any) -> str:
    """The precision's name. The default is float64 on a CPU, and float32 elsewhere."""
    if dtype is None:
        return "float64" if current_platform() == "cpu" else "float32"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be float32 or float64, not {name}.")
    return name


@contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Compute in this precision, and leave JAX's global settings as they were."""
    # A GPU otherwise multiplies float32 matrices with ten bits of mantissa.
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        yield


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
    if is_large(locations):
        return to_device(tree)
    dtype = jnp.result_type(float)
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, arrays)
