"""One writer for a folder, by renames alone, which are atomic on network file systems too.

A claim is a directory, the writer's home: `.imagereg-writer/<key>/<token>`. It is prepared aside
and renamed into place, which fails while another is there. Writers with one key share the folder.
Each file is written in the home and renamed out of it. So once a home has been removed its writer
can change nothing, however long it was paused after it last looked.
"""

import json
import math
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from imagereg.runtime.messages import InputError
from imagereg.runtime.resources import staging
from imagereg.runtime.stopping import Interrupted, stopping_when
from imagereg.workflow.owners import living_owner, pulsing, read_beacon, this_process, touched

_LOCK = ".imagereg-writer"
_OWNER = "owner.json"
_HOMES = "*/" + "[0-9a-f]" * 32
_ATTEMPTS = 100
_SECONDS_BETWEEN_LOOKS = 0.25

_homes: set[Path] = set()


@dataclass(frozen=True)
class Claim:
    """The right to write in `folder`, which lasts while both `home` and `beacon` exist."""

    folder: Path
    home: Path
    beacon: Path

    def held(self) -> bool:
        return None not in (touched(self.home / _OWNER), touched(self.beacon))

    def require(self) -> None:
        if not self.held():
            raise InputError(
                f"This run has lost {self.folder} to another, or cannot see it, and writes "
                "nothing more there."
            )

    def scratch(self) -> Path:
        """A new path in the home, for a file that is on its way in or out."""
        self.require()
        return self.home / uuid.uuid4().hex

    def remove(self, path: Path) -> None:
        """Delete a file, if it is there and the folder is still this writer's."""
        if path.is_file():
            Path(shutil.move(path, self.scratch())).unlink()

    def has_writer_in(self, folder: Path) -> bool:
        """Whether a task that runs under this claim holds `folder`."""
        return any(_beacon(home) == self.beacon for home in _found(_lock(folder, self), _HOMES))


@contextmanager
def claiming(
    folder: Path, *, key: str | None = None, under: Claim | None = None
) -> Iterator[Claim]:
    """Hold a folder, or refuse it if a living process does.

    Inside the block `replacing` writes through the claim, and fits stop if it is lost.

    Args:
        folder: It is made if need be, and removed again if nothing was written.
        key: Writers that give the same one share the folder.
        under: The claim of the job to which this writer's task belongs. The task's claim ends with
            it, and displaces an earlier attempt, since Dask may retry a task that is still running.
    """
    folder = folder.absolute()
    if under:
        under.require()
    made: list[Path] = []
    try:
        made += [path for path in (folder, *folder.parents) if not path.exists()]
        home = _acquire(folder, key, under)
    except OSError as error:
        _remove_empty(*made)
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error
    claim = Claim(folder, home, under.beacon if under else home / _OWNER)
    _homes.add(home)
    token = staging.set(lambda target: _staging(claim, target))
    try:
        with nullcontext() if under else pulsing(claim.beacon), stopping_when(_lost(claim)):
            yield claim
    except (Interrupted, OSError):
        claim.require()
        raise
    finally:
        staging.reset(token)
        _homes.discard(home)
        _evict(home)
        _remove_empty(*made)


def release_all() -> None:
    """Give up this process's claims, before it ends without unwinding."""
    for home in list(_homes):
        _evict(home)


def _acquire(folder: Path, key: str | None, under: Claim | None) -> Path:
    lock, token = _lock(folder, under), uuid.uuid4().hex
    home = lock / (key or token) / token
    owner = json.dumps({"beacon": str(under.beacon)} if under else this_process())
    for attempts_left in reversed(range(_ATTEMPTS)):
        aside = lock.with_name(f"{_LOCK}.{token}")
        prepared = aside / home.relative_to(lock)
        try:
            prepared.mkdir(parents=True)
            (prepared / _OWNER).write_text(owner, "utf-8")
            skew = (prepared / _OWNER).stat().st_mtime - time.time()
            for source, target in ((aside, lock), (prepared, home)):
                with suppress(OSError):
                    source.rename(target)
                # Over NFS a rename can take effect and yet report failure.
                if touched(home / _OWNER) is not None:
                    return home
        except (FileNotFoundError, FileExistsError):
            # A writer that leaves removes a folder that it made, unless something is in it.
            if not attempts_left:
                raise
            continue
        finally:
            shutil.rmtree(aside, ignore_errors=True)
        for other in _found(lock, _HOMES):
            if other.parent != home.parent:
                _require_dead(other, folder, under, skew)
                _evict(other)
        _remove_empty(*_found(lock, "*"), lock)
    raise InputError(f"Cannot claim {folder}. If nothing is writing there, delete {lock}.")


def _require_dead(home: Path, folder: Path, under: Claim | None, skew: float) -> None:
    beacon = _beacon(home)
    if not (under and beacon == under.beacon) and (owner := living_owner(beacon, skew)):
        raise InputError(
            f"Another run is writing to {folder} ({owner}). Wait for it, stop it, or choose "
            "another --out."
        )


def _evict(home: Path) -> None:
    # NFS cannot delete a directory while a file in it is open, but it can move one.
    removed = home.parents[2] / f"{_LOCK}.{uuid.uuid4().hex}.old"
    with suppress(OSError):
        home.rename(removed)
    for path in (home, *_found(removed.parent, f"{_LOCK}.*.old")):
        shutil.rmtree(path, ignore_errors=True)
    _remove_empty(home.parent, home.parents[1])


def _lock(folder: Path, under: Claim | None) -> Path:
    """The task of a job with no grid writes in the job's own folder."""
    return (under.home if under and under.folder == folder else folder) / _LOCK


def _found(folder: Path, pattern: str) -> list[Path]:
    """What matches, in a folder that another process may be taking apart."""
    try:
        return list(folder.glob(pattern))
    except OSError:
        return []


def _beacon(home: Path) -> Path:
    return Path(read_beacon(home / _OWNER).get("beacon", home / _OWNER))


def _staging(claim: Claim, target: Path) -> Path:
    claim.require()
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    inside = folder.is_relative_to(claim.folder)
    # A rename cannot cross to another disk, to which a link in the folder may lead.
    same_disk = inside and folder.stat().st_dev == claim.home.stat().st_dev
    return claim.home if same_disk else target.parent


def _lost(claim: Claim) -> Callable[[], bool]:
    """A condition for inner loops, which spares the file server."""
    looked, lost = -math.inf, False

    def condition() -> bool:
        nonlocal looked, lost
        if not lost and time.monotonic() > looked + _SECONDS_BETWEEN_LOOKS:
            looked, lost = time.monotonic(), not claim.held()
        return lost

    return condition


def _remove_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
