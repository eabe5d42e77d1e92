"""Checkpoints: named arrays in one file, tied to the run that wrote them."""

import threading
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from imagereg.messages import InputError
from imagereg.resources import replacing

CHECKPOINT_FORMAT = 1

# Set, for instance by a signal handler, to make the drivers save their state and stop.
stop_requested = threading.Event()


class Interrupted(BaseException):
    """A run stopped on request. Its checkpoint, if it has one, is up to date."""


def write_checkpoint(path: Path, fingerprint: str, arrays: dict[str, Any]) -> None:
    """Replace the checkpoint in one step, so that a kill leaves the earlier one whole."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format=CHECKPOINT_FORMAT, fingerprint=fingerprint, **arrays)


def read_checkpoint(path: Path, fingerprint: str) -> dict[str, np.ndarray] | None:
    """The saved arrays, or None if there is no checkpoint yet."""
    if not path.exists():
        return None
    remedy = "Delete it, or choose another path, to start afresh."
    try:
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        version, owner = int(arrays.pop("format")), str(arrays.pop("fingerprint"))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or is not a checkpoint. {remedy}") from error
    if version > CHECKPOINT_FORMAT:
        raise InputError(f"The checkpoint {path} is from a later imagereg. Upgrade to resume it.")
    if owner != fingerprint:
        raise InputError(f"The checkpoint {path} is from other data or options. {remedy}")
    return arrays
