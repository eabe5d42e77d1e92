"""Care for the machine: room that is checked first, and files that are never half written."""

import errno
import os
import re
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from imagereg.runtime.limits import Room, device_room, file_room, memory_room
from imagereg.runtime.messages import InputError

PathLike = str | os.PathLike[str]

# For a task's folder, and for a term in a map's name. Windows allows a whole path 260 characters.
NAME_LENGTH = 40

# Gives the folder in which a file is written before it takes its place.
staging: ContextVar[Callable[[Path], Path]] = ContextVar(
    "staging", default=lambda path: path.parent
)

# How XLA, C++, the loader and Python say that an allocation failed. None has a class for it.
_EXHAUSTED = re.compile(
    "RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory|failed to map segment"
    "|can't start new thread",
    re.IGNORECASE,
)
# The address space that a process's first fit takes to compile and to load its libraries. XLA
# aborts the process if it finds none.
_COMPILER_BYTES = 700_000_000
_compiling = threading.Event()


class OutOfMemoryError(MemoryError):
    """An allocation failed. The message names the limit and the remedy."""


class WriteError(OSError):
    """A file could not be written. The message names it."""

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}."


def available_memory() -> int:
    """Bytes that this process can still take, under the tightest of its limits."""
    return memory_room().free


def require_memory(needed: float, what: str, remedy: str, *, device: bool = False) -> None:
    """Refuse work that needs more bytes than are free. With `device`, JAX will do the work."""
    need = f"{what} needs about {_size(needed)} of memory"
    if needed > (free := available_memory()):
        _refuse(need, memory_room()._replace(free=free), remedy)
    if not device:
        return
    if (room := device_room()) and needed > room.free:
        _refuse(need, room, remedy)
    if not _compiling.is_set() and needed > memory_room(_COMPILER_BYTES).free:
        need += f" and {_size(_COMPILER_BYTES)} for JAX's compiler"
        _refuse(need, memory_room(), "Raise that limit.")
    _compiling.set()


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn the ways in which memory runs out into one `MemoryError` that says what to change."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError, ImportError, OSError) as error:
        exhausted = isinstance(error, MemoryError) or _EXHAUSTED.search(str(error))
        if not exhausted or isinstance(error, InputError | OutOfMemoryError):
            raise
        detail = str(error).partition("\n")[0].rstrip(".")
        where = "on the device" if re.search("GPU|CUDA", str(error)) else memory_room().where
        raise OutOfMemoryError(
            f"Ran out of memory {where}{f' ({detail})' if detail else ''}. Allow more, or make "
            "the job smaller: a mask, a larger voxel_size, fewer chains or a lower memory_budget."
        ) from error


def require_writable(path: Path, needed: float = 1, remedy: str = "Make room.") -> None:
    """Refuse a file that cannot be made, or cannot hold `needed` bytes. Nothing is left behind."""
    try:
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        # A quota shows only when something is written.
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
            probe.flush()
            os.fsync(probe.fileno())
        room = file_room(folder)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    if needed > room.free:
        _refuse(f"{path} needs about {_size(needed)}", room, remedy)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` only if the block succeeds."""
    target = Path(path)
    # The name ends like the target's, because writers choose their format by the suffix.
    temporary = staging.get()(target) / f".{uuid.uuid4().hex[:8]}.{target.name[-20:]}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(target)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write a file of UTF-8 whole, or leave the one that is there."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def safe_names(names: list[str], length: int) -> list[str]:
    """File-name stems that stay inside their folder and differ even where case is ignored."""
    stems: dict[str, str] = {}
    for name in names:
        stem = candidate = _plain(name)[:length] or "unnamed"
        number = 1
        while candidate.casefold() in stems:
            number += 1
            candidate = f"{stem}_{number}"
        stems[candidate.casefold()] = candidate
    return list(stems.values())


def short_names(names: list[str]) -> list[str]:
    """Safe names of `NAME_LENGTH`. A longer one loses its middle, as its end tells it apart."""
    half = NAME_LENGTH // 2
    return safe_names(
        [
            name if len(name) <= NAME_LENGTH else f"{name[: half - 2]}--{name[-half:]}"
            for name in map(_plain, names)
        ],
        NAME_LENGTH,
    )


def _plain(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name).strip("_-")


def _refuse(need: str, room: Room, remedy: str) -> None:
    raise InputError(f"{need}, and {_size(room.free)} is free {room.where}. {remedy}")


def _size(size: float) -> str:
    unit, name = (1e9, "GB") if size >= 1e8 else (1e6, "MB") if size >= 1e5 else (1e3, "kB")
    return f"{size / unit:,.1f} {name}"
