"""Checkpoints: named arrays in one file, tied to the run that wrote them."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from imagereg.inference.fingerprint import Fingerprint
from imagereg.messages import InputError
from imagereg.resources import PathLike, replacing, require_writable

# Format 1 holds a digest of the data's bits, where format 2 holds a `Fingerprint` as JSON.
CHECKPOINT_FORMAT = 2


def checkpoint_path(given: PathLike | None) -> Path | None:
    """The file that a fit's `checkpoint` names. One that cannot be made is refused."""
    if given is None:
        return None
    path = Path(given, "checkpoint.npz") if Path(given).is_dir() else Path(given)
    if not path.exists():
        require_writable(path)
    return path


def write_checkpoint(path: Path, fingerprint: Fingerprint, arrays: dict[str, Any]) -> None:
    """Replace the checkpoint in one step, so that a kill leaves the earlier one whole."""
    owner = np.bytes_(json.dumps(fingerprint.saved()))
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format=CHECKPOINT_FORMAT, fingerprint=owner, **arrays)


def read_checkpoint(path: Path, fingerprint: Fingerprint) -> dict[str, np.ndarray] | None:
    """The saved arrays, or None if there is no checkpoint yet."""
    if not path.exists():
        return None
    remedy = "Delete it, or choose another path, to start afresh."
    try:
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        version, owner = int(arrays.pop("format")), arrays.pop("fingerprint").item()
        owner = json.loads(owner) if version == CHECKPOINT_FORMAT else owner
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or is not a checkpoint. {remedy}") from error
    if version > CHECKPOINT_FORMAT:
        raise InputError(f"The checkpoint {path} is from a later imagereg. Upgrade to resume it.")
    if reason := fingerprint.mismatch(owner):
        raise InputError(f"The checkpoint {path} is from {reason}. {remedy}")
    return arrays
