"""Get a cohort's files once, and check them every time."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pooch
import requests

from imagereg.datasets.sources import SOURCES, File, Source, files_of
from imagereg.runtime.messages import InputError, count, listing, logger, require_choice
from imagereg.runtime.progress import progress_bar
from imagereg.runtime.resources import PathLike, replacing, require_writable

_GITHUB = "https://raw.githubusercontent.com"
_CONNECTIONS = 4
_TIMEOUT_SECONDS = 30


class Cohort(dict[str, Any]):
    """The arguments of `load_study` for a public cohort: `load_study(**cohort)`.

    Attributes:
        folder: Where its files are.
        licence: The terms of its publishers.
        citation: The paper to cite.
    """

    def __init__(self, name: str, folder: Path) -> None:
        source = SOURCES[name]
        super().__init__(source.arguments(folder))
        self.folder, self.licence, self.citation = folder, source.licence, source.citation
        self._heading = f"{name}: {source.summary}"

    def __repr__(self) -> str:
        return f"{self._heading}\nLicence: {self.licence}\nCite: {self.citation}"


def fetch(
    name: str, folder: PathLike | None = None, *, mirror: str | None = None, progress: bool = True
) -> Cohort:
    """Download a public cohort, unless it is here already, and check each file's hash.

    The files come from their publishers' GitHub repository, at a fixed commit. A download that
    was cut off goes on from where it was. A file that you have changed is never replaced.

    Args:
        name: "stroke", "nspn", "lesymap" or "emotion".
        folder: Where cohorts are kept, each in a folder of its name. It may also be the cohort's
            own folder, or a clone of its repository. By default `$IMAGEREG_DATA`, or else the
            user's cache folder.
        mirror: An address to use in place of `https://raw.githubusercontent.com`.
        progress: Show a progress bar.

    Returns:
        The arguments of `load_study`, with the cohort's `folder`, `licence` and `citation`.

    Raises:
        InputError: A file here is not the published one, or the folder cannot be written.
        ConnectionError: A file could not be downloaded, or arrived damaged.

    Example:
        >>> import imagereg as ir
        >>> study = ir.load_study(**ir.datasets.fetch("nspn"))
        >>> study.images["thickness"].shape
        (297, 308)
    """
    require_choice("cohort", name, SOURCES)
    source, files = SOURCES[name], files_of(name)
    root = Path(folder or os.environ.get("IMAGEREG_DATA") or pooch.os_cache("imagereg") / "data")
    root = root.expanduser().absolute()
    own = root if _is_own_folder(root, name, files) else root / name
    missing = [file for file in files if not (own / file.local).exists()]
    held = sorted(set(files) - set(missing))
    if changed := [file.local for file in held if not _is(file, own / file.local)]:
        raise InputError(
            f"In {own}, {listing(changed)} differs from what {source.repository} published. "
            "Move or delete it, and it will be downloaded again."
        )
    if missing:
        require_writable(own / missing[0].local)
        _download(name, missing, own, root, mirror or _GITHUB, progress)
        logger.warning(f"Fetched {name}. Licence: {source.licence}. Cite: {source.citation}.")
    return Cohort(name, own)


def _is(file: File, path: Path) -> bool:
    return path.is_file() and pooch.file_hash(path) == file.sha256


def _is_own_folder(folder: Path, name: str, files: list[File]) -> bool:
    """Whether the user named the cohort's folder, and not the one above it or a clone."""
    if (folder / name).is_dir() or all((folder / file.published).exists() for file in files):
        return False
    # Any project may have a licence or a participants.tsv, so a name alone does not tell.
    held = (_is(file, folder / file.local) for file in files if file.local != "LICENSE")
    return folder.name == name or any(held)


def _download(
    name: str, files: list[File], own: Path, clone: Path, host: str, progress: bool
) -> None:
    def get(file: File) -> None:
        with replacing(own / file.local) as temporary:
            if _is(file, clone / file.published):
                shutil.copyfile(clone / file.published, temporary)
            else:
                _retrieve(SOURCES[name], file, host, temporary)

    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        with progress_bar(f"Fetching {name}", len(files), progress) as advance:
            for done, _ in enumerate(pool.map(get, files), 1):
                advance(done)
    except _DownloadError as error:
        pool.shutdown(cancel_futures=True)
        lacking = sum(not (own / file.local).exists() for file in files)
        raise ConnectionError(
            f"{error} {own} lacks {count(lacking, 'file')}. Try again, and what has arrived is "
            f"kept. With no network, run `imagereg fetch {name}` on another machine, and name a "
            "copy of its folder in `folder` or $IMAGEREG_DATA."
        ) from error.__cause__
    finally:
        pool.shutdown(cancel_futures=True)


class _DownloadError(Exception):
    """Not an `OSError`, which would be taken for a failure to write."""


def _retrieve(source: Source, file: File, host: str, path: Path) -> None:
    url = f"{host.rstrip('/')}/{source.repository}/{source.commit}/{quote(file.published)}"
    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS, chunk_size=2**16)(url, path, None)
    except requests.HTTPError as error:
        raise _DownloadError(f"The server answered {error}.") from error
    except requests.RequestException as error:
        raise _DownloadError(f"Cannot reach {host}. Is this machine offline?") from error
    if not _is(file, path):
        raise _DownloadError(f"{url} arrived with the wrong hash, and was not kept.")
