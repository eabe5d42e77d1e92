"""Choose the device that a command computes on."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from imagereg.runtime.messages import InputError


def on_device(device: str | None) -> AbstractContextManager[Any]:
    """A context in which JAX computes on "cpu" or "gpu"; with None, wherever it would."""
    if device is None:
        return nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend=device)[0])
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {device} device. For a GPU, install imagereg's cuda extra."
        ) from error
