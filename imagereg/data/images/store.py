"""Read a study's files once into a Zarr store, a band of subjects at a time.

Each band is written whole before it is recorded, so a run that is killed loses one at the most.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock

from imagereg.data.images.blocks import Images, digest_of
from imagereg.data.images.formats import HemispherePair, ImageSource
from imagereg.data.images.frames import Source
from imagereg.data.images.masking import LocationTally
from imagereg.data.images.reader import SpaceReader
from imagereg.data.images.stored_array import StoredArray
from imagereg.runtime.messages import InputError, Notes, count
from imagereg.runtime.progress import progress_bar
from imagereg.runtime.resources import PathLike, WriteError, replacing, safe_names, write_text

_GROUP, _LOCK, _RECORD = "zarr.json", ".lock", "read.npz"


class Store:
    """The images of these files in this space. It refuses a folder that holds anything else."""

    def __init__(
        self,
        path: PathLike,
        reader: SpaceReader,
        sources: Mapping[str, Sequence[Source]],
        progress: bool,
    ) -> None:
        self._path, self._progress = Path(path).expanduser().resolve(), progress
        self._reader, self._sources, domain = reader, sources, reader.domain
        self._names = dict(zip(sources, safe_names(list(sources), 40), strict=True))
        self._identity = {
            "images or subjects": _digest([(k, list(map(str, own))) for k, own in sources.items()]),
            "files, which have changed since": _digest(
                [list(map(_stamp, own)) for own in sources.values()]
            ),
            "values of mask or voxel_size": _digest(
                [domain.mask.shape, domain.names], domain.index
            ),
        }
        if not self._holds_these():
            with self._writing():
                if not self._holds_these():
                    group = {"zarr_format": 3, "node_type": "group"}
                    attributes = {"attributes": {"imagereg": self._identity}}
                    write_text(self._path / _GROUP, json.dumps(group | attributes))

    def read(self, name: str, notes: Notes) -> tuple[LocationTally, Images]:
        """An image's values over the reader's domain, from the store as far as it has them."""
        reader, sources = self._reader, self._sources[name]
        before = reader.findings
        first, tally = next(reader.read(sources[:1])), LocationTally(reader.domain.size)
        reader.findings = before

        def bands(start: int, height: int) -> Iterator[np.ndarray]:
            images = reader.read(sources[start:])
            for row in range(start, len(sources), height):
                band = np.empty((min(height, len(sources) - row), len(first)), first.dtype)
                for k, values in enumerate(islice(images, len(band))):
                    band[k] = values
                yield band

        def record(band: np.ndarray) -> dict[str, Any]:
            return vars(tally.add(band)) | {"findings": json.dumps(reader.findings)}

        def resume(saved: dict[str, Any]) -> None:
            reader.findings = json.loads(saved.pop("findings").item())
            vars(tally).update(
                saved, subjects=len(saved["covered"]), covered=saved["covered"].tolist()
            )
            notes.say(f"Took {count(tally.subjects, 'image')} of {name} from {self._path}.")

        return tally, self._filled(self._names[name], len(sources), first, bands, record, resume)

    def changed(
        self, name: str, images: Images, how: str, change: Callable[[np.ndarray], None]
    ) -> Images:
        """The images after a `change` in place, which `how` names, stored beside the raw ones."""

        def bands(start: int, height: int) -> Iterator[np.ndarray]:
            for row in range(start, len(images), height):
                change(band := np.array(images[row : row + height]))
                yield band

        name = f"{self._names[name]}-{_digest(how, images.rows, images.columns)[:12]}"
        return self._filled(name, len(images), images[0], bands, lambda _: {}, lambda _: None)

    def warn_once(self, images: Images, check: Callable[[Notes], None], notes: Notes) -> None:
        """Run a check of stored images, or repeat the warnings that it gave before."""
        path = (
            images.source.folder / f"warnings-{_digest('', images.rows, images.columns)[:12]}.json"
        )
        if path.exists():
            for warning in json.loads(path.read_text()):
                notes.warn(warning)
            return
        before = len(notes)
        check(notes)
        if os.access(path.parent, os.W_OK):
            write_text(path, json.dumps(notes[before:]))

    def _holds_these(self) -> bool:
        path = self._path
        try:
            stored = json.loads((path / _GROUP).read_text())["attributes"]["imagereg"]
        except (OSError, ValueError, KeyError, TypeError):
            if path.is_file() or any(not own.name.startswith(".") for own in path.glob("*")):
                raise InputError(
                    f"{path} exists, and is no store of imagereg's, or is a damaged one. Choose "
                    "another path."
                ) from None
            return False
        if other := [what for what, digest in self._identity.items() if stored.get(what) != digest]:
            raise InputError(
                f"The store {path} was made with other {other[0]}. Saved results "
                "may point to it, so it is kept. Delete it, or choose another path."
            )
        return True

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Another process that makes the same store waits, and then finds it made."""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            with FileLock(self._path / _LOCK):
                yield
        except OSError as error:
            advice = "What is stored so far is kept, and loading again goes on from there"
            raise WriteError(error.errno, f"{error.strerror}. {advice}", str(self._path)) from error

    def _filled(
        self,
        name: str,
        subjects: int,
        like: np.ndarray,
        bands: Callable[[int, int], Iterator[np.ndarray]],
        record: Callable[[np.ndarray], dict[str, Any]],
        resume: Callable[[dict[str, Any]], None],
    ) -> Images:
        """An array, with the bands that it lacks. `record` says what `resume` needs after each."""
        path, digest = self._path / name / _RECORD, _digest([self._identity, name])
        is_whole = int(_saved(path).get("done", 0)) == subjects
        with nullcontext() if is_whole else self._writing():
            array, saved = StoredArray.at(self._path, name, subjects, like, digest), _saved(path)
            if done := int(saved.pop("done", 0)):
                resume(saved)

            def keep(start: int, band: np.ndarray) -> None:
                array.write(start, band)
                with replacing(path) as temporary:
                    np.savez(temporary, done=start + len(band), **record(band))

            shown = progress_bar("Images", subjects, self._progress and not is_whole, done)
            with shown as advance, ThreadPoolExecutor(1) as writer:
                last: Any = writer.submit(int)
                for band in bands(done, array.chunks[0]) if not is_whole else ():
                    last.result()
                    last = writer.submit(keep, done, band)
                    advance(done := done + len(band))
                last.result()
        return Images(array)


def _saved(path: Path) -> dict[str, Any]:
    try:
        with np.load(path) as saved:
            return dict(saved)
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise InputError(
            f"The store's file {path} is damaged. Delete it, and load again."
        ) from error


def _stamp(source: Source) -> Any:
    """What changes when an image does: its files' sizes and times, or else its values."""
    if isinstance(source, HemispherePair):
        return _stamp(source.left), _stamp(source.right)
    if not (isinstance(source, ImageSource) and isinstance(path := source.image, Path)):
        return _digest("", source.read().values)
    others = (
        [path.with_suffix(end) for end in (".hdr", ".img")]
        if path.suffix in (".hdr", ".img")
        else [path]
    )
    return [
        (found.st_size, found.st_mtime_ns)
        for found in (own.stat() for own in others if own.exists())
    ]


def _digest(description: Any, *arrays: np.ndarray) -> str:
    return digest_of(json.dumps(description), *arrays)
