"""Choose the device and the precision that a fit computes in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np

from imagereg.runtime.messages import InputError


def using_device(device: str | None) -> AbstractContextManager[Any]:
    """A context in which JAX computes on "cpu" or "gpu"; with None, wherever it would."""
    if device is None:
        return nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend=device)[0])
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {device} device. For a GPU, install imagereg's cuda extra."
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
