"""What the machine, the queueing system and the shell allow this process."""

import ctypes
import platform
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_PROC = Path("/proc/self")
# By file system: the files of the limit and of the usage, and the prefix of a subtree's totals.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# Dask ends a worker that reaches this share of its limit, unless it is configured otherwise.
_WORKER_SHARE = 0.95
_M_ARENA_MAX = -8  # from <malloc.h>


class Room(NamedTuple):
    """The bytes that are left, and words that say where: "under ulimit -v"."""

    free: int
    where: str


def memory_room(reserved: int = 0) -> Room:
    """The memory that this process can still take, under the tightest of its limits.

    `reserved` is address space that will be taken but hardly used, which only ulimit counts.
    """
    used = psutil.Process().memory_info()
    rooms = [Room(psutil.virtual_memory().available, "on this machine"), *_cgroup_rooms()]
    for name, flag, taken in (("AS", "v", used.vms), ("DATA", "d", getattr(used, "data", 0))):
        if (limit := process_limit(name)) is not None:
            rooms.append(Room(limit - taken - reserved, f"under ulimit -{flag}"))
    if limit := _worker_limit():
        rooms.append(Room(int(_WORKER_SHARE * limit) - used.rss, "under the Dask worker's limit"))
    free, where = min(rooms)
    return Room(max(free, 0), where)


def device_room() -> Room | None:
    """The memory left on the device that JAX computes on, unless that is the CPU."""
    import jax

    device = next(iter(jax.device_put(0).devices()))
    stats = device.memory_stats() or {}
    if not stats.get("bytes_limit"):
        return None
    return Room(stats["bytes_limit"] - stats.get("bytes_in_use", 0), f"on the device {device}")


def file_room(folder: Path) -> Room:
    """The size of the largest file that can be written in a folder that exists."""
    usage, limit = shutil.disk_usage(folder), process_limit("FSIZE")
    # Some network file systems report no size at all.
    disk = Room(usage.free if usage.total else sys.maxsize, "on its disk")
    return disk if limit is None else min(disk, Room(limit, "under ulimit -f"))


def process_limit(name: str) -> int | None:
    """The soft limit RLIMIT_<name>, or None if there is none."""
    if sys.platform == "win32":
        return None
    import resource

    soft = resource.getrlimit(getattr(resource, f"RLIMIT_{name}"))[0]
    return None if soft == resource.RLIM_INFINITY else soft


def spare_address_space() -> None:
    """Under `ulimit -v`, stop glibc from reserving 64 MB of it for each of JAX's many threads.

    On two cores, a process that has compiled one program then takes 0.6 GB, and otherwise 1.5.
    """
    if process_limit("AS") is not None and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)


def release_memory() -> None:
    """Give freed memory back to the system. glibc holds on to what the compiler has used."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _worker_limit() -> int | None:
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # outside a task
            return distributed.get_worker().memory_manager.memory_limit
    return None


def _cgroup_rooms() -> Iterator[Room]:
    for kind, folder in _cgroups():
        limit_file, usage_file, prefix = _CGROUP_FILES[kind]
        # A group with no limit has no such file, or "max" in it.
        with suppress(OSError, ValueError):
            limit, used = (int((folder / name).read_text()) for name in (limit_file, usage_file))
            stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            # The usage counts cached files, which the kernel gives back on demand.
            cached = sum(int(stats.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
            yield Room(limit - used + cached, "under the job's or container's limit (its cgroup)")


def _cgroups() -> Iterator[tuple[str, Path]]:
    """This process's memory cgroup and each one above it. SLURM sets `--mem` on one of those."""
    try:
        groups, mounts = ((_PROC / name).read_text() for name in ("cgroup", "mountinfo"))
    except (OSError, ValueError):
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in groups.splitlines()):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    pattern = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, point, kind, options in re.findall(pattern, mounts, re.MULTILINE):
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container sees only its own part of the tree.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((kind, point / level) for level in (below, *below.parents))
