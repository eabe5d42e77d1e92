"""Care for the machine: memory that is checked first, and files that are never half written."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from imagereg.messages import InputError

PathLike = str | os.PathLike[str]

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    available = psutil.virtual_memory().available
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            used = psutil.Process().memory_info().rss
            available = min(available, int(Path(limit).read_text()) - used)
    return available


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than are free."""
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is free. {remedy}"
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` only if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The name ends like the target's, because writers choose their format by the suffix.
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def safe_names(names: list[str], length: int = 60) -> list[str]:
    """File-name stems that stay inside their folder and differ even where case is ignored."""
    stems: list[str] = []
    for name in names:
        stem = candidate = re.sub(r"[^\w-]+", "_", name).strip("_-")[:length] or "unnamed"
        number = 1
        while candidate.casefold() in map(str.casefold, stems):
            number += 1
            candidate = f"{stem}_{number}"
        stems.append(candidate)
    return stems
