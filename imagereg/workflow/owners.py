"""Tell a writer that is alive from one that has died, on this machine or on another.

File locks cannot, since many network file systems keep them to one machine or ignore them. So a
writer describes itself in a file, its beacon, and touches that file every second.
"""

import errno
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from imagereg.runtime.messages import logger
from imagereg.runtime.stopping import check_stop

_PULSE_SECONDS = 1.0
# A writer wrongly taken for dead loses its folder, and can do no harm there.
_SILENT_SECONDS = 30.0


def this_process() -> dict[str, Any]:
    """What a beacon holds."""
    return {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
    }


@contextmanager
def pulsing(beacon: Path) -> Iterator[None]:
    """Touch the beacon for as long as the block runs."""
    ended = threading.Event()

    def pulse() -> None:
        while not ended.wait(_PULSE_SECONDS):
            with suppress(OSError):
                os.utime(beacon)

    threading.Thread(target=pulse, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def touched(beacon: Path) -> float | None:
    """When the beacon was last touched, by its file system's clock. None if it is gone."""
    try:
        # NFS answers `stat` from a cache, but asks the server when a file is opened.
        with beacon.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
            return None
        raise


def read_beacon(beacon: Path) -> dict[str, Any]:
    """Its content, or nothing if it is gone or was cut short."""
    try:
        return json.loads(beacon.read_text("utf-8"))
    except (OSError, ValueError):
        return {}


def living_owner(beacon: Path, skew: float) -> str | None:
    """Words for the beacon's process, or None if it has died.

    `skew` is the file system's clock less this machine's. A process on another machine is
    watched until it touches its beacon, or has been silent for too long.
    """
    owner, last = read_beacon(beacon), touched(beacon)
    if not owner or last is None:
        return None
    name = f"process {owner['pid']} on {owner['host']}"
    if owner["machine"] == _machine():
        if not psutil.pid_exists(owner["pid"]):
            return None
        with suppress(psutil.Error):
            process = psutil.Process(owner["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return None
            if process.create_time() == owner["started"]:
                return name
    began, told = time.monotonic(), False
    left = _SILENT_SECONDS - max(time.time() + skew - last, 0)
    while (waited := time.monotonic() - began) < left:
        if not told and waited > 3 * _PULSE_SECONDS:
            logger.warning(f"Waiting {left - waited:.0f} s to be sure that {name} has ended.")
            told = True
        check_stop()
        time.sleep(_PULSE_SECONDS / 10)
        if (now := touched(beacon)) != last:
            return None if now is None else name
    return None


def _machine() -> str:
    """Equal only where process numbers mean the same: containers may share a host's name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
