"""Choose the device and the precision that a fit computes in."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np

from imagereg.runtime.messages import InputError


def using_device(device: str | None) -> AbstractContextManager[Any]:
    """A context in which a command computes on "cpu" or "gpu"; with None, wherever JAX would.

    JAX starts its backends once in a process, so this must come before any array is made.
    """
    # JAX otherwise takes 75% of a card at once, which others may be sharing.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if device is None:
        return nullcontext()
    if device == "cpu":
        # Asking for any device starts every backend that is installed.
        jax.config.update("jax_platforms", "cpu")
    try:
        return jax.default_device(jax.local_devices(backend=device)[0])
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {device} device. For a GPU, install imagereg's cuda extra. "
            f"JAX says: {error}"
        ) from error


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
