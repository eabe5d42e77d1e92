"""Find the image files that a user means, and pair them with the rows of a table."""

import glob
import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from imagereg.data.formats import ImageSource
from imagereg.data.ids import match_files, natural_key
from imagereg.data.tables import find_column
from imagereg.messages import InputError, Notes, count, listing


class Pairing(NamedTuple):
    """An image for each row that has one, and the files that belong to no row."""

    sources: list[ImageSource | None]
    strays: list[str]


def pair_images(
    name: str,
    given: Any,
    table: pd.DataFrame,
    subjects: list[str] | None,
    folder: Path | None,
    notes: Notes,
) -> Pairing:
    """Pair by `subjects`, or by order where there are none. `folder` holds the table."""
    if isinstance(given, str) and (column := find_column(given, list(table.columns))):
        return Pairing(_from_column(table[column], folder), [])
    is_list = not isinstance(given, str | os.PathLike) and not hasattr(given, "header")
    sources = [_source(name, item) for item in given] if is_list else _find(name, given, folder)
    if not sources:
        raise InputError(f"Image {name!r}: the list of files is empty.")
    if len(sources) == 1 and _is_series(sources[0], len(table)):
        sources = [ImageSource(sources[0].image, k) for k in range(sources[0].count_frames())]
    paths = [source.path for source in sources if source.path and source.frame is None]
    if subjects is not None and len(paths) == len(sources):
        return _by_id(name, sources, paths, subjects)
    if len(sources) != len(table):
        raise InputError(
            f"Image {name!r} has {count(len(sources), 'image')} and the table "
            f"{count(len(table), 'row')}, so they cannot be paired by order."
        )
    notes.say(f"{name}: paired with the rows by order, from {sources[0]} to {sources[-1]}.")
    if is_list and paths != sorted(paths, key=natural_key):
        notes.warn(f"{name}: the list of files is not sorted. It was paired in the order given.")
    elif paths != sorted(paths):
        notes.say(f"{name}: numbers in the file names were sorted by value, 2 before 10.")
    return Pairing(list(sources), [])


def _by_id(name: str, sources: list[ImageSource], paths: list[str], subjects: list[str]) -> Pairing:
    matched, strays = match_files(paths, subjects)
    if not matched:
        raise InputError(
            f"Image {name!r}: no file name holds an ID from the table. IDs look like "
            f"{listing(subjects, 2)}; files like {listing(paths, 2)}. IDs are matched whole and "
            "as text, so 7 is not 007. Check id_column, or name a column of paths."
        )
    rows = [sources[matched[subject]] if subject in matched else None for subject in subjects]
    return Pairing(rows, [paths[position] for position in strays])


def _is_series(source: ImageSource, rows: int) -> bool:
    # An array's first axis counts subjects only if there are several.
    return source.count_frames() > 1 and (rows > 1 or not str(source.path).endswith(".npy"))


def _source(name: str, item: Any) -> ImageSource:
    if isinstance(item, str | os.PathLike):
        return ImageSource(Path(item).expanduser().absolute())
    if not hasattr(item, "header"):
        raise InputError(
            f"Image {name!r} holds a {type(item).__name__}, where a path or a nibabel image was "
            "expected. For arrays, use Study."
        )
    return ImageSource(item)


def _find(name: str, given: Any, folder: Path | None) -> list[ImageSource]:
    if hasattr(given, "header"):
        return [ImageSource(given)]
    pattern = Path(given).expanduser()
    for root in filter(None, (Path(), folder)):
        if (root / pattern).is_dir():
            raise InputError(f"Image {name!r}: {given} is a folder. Add a pattern, like *.nii.gz.")
        found = [str(pattern)] if (root / pattern).is_file() else []
        found = found or glob.glob(str(pattern), root_dir=root, recursive=True)  # noqa: PTH207
        # Analyze's .hdr and .mat belong to their .img, and BIDS puts a .json beside each image.
        stems = [path.removesuffix(".img") for path in found if path.endswith(".img")]
        sidecars = {stem + suffix for stem in stems for suffix in (".hdr", ".mat")}
        sidecars |= {path for path in found if path.endswith(".json")}
        if files := sorted(set(found) - sidecars, key=natural_key):
            return [_source(name, root / path) for path in files]
    raise InputError(
        f"Image {name!r}: no file matches {str(given)!r} from {Path.cwd()}, and the table has no "
        "column of that name."
    )


def _from_column(column: pd.Series, folder: Path | None) -> list[ImageSource | None]:
    sources: list[ImageSource | None] = []
    for cell in column:
        if pd.isna(cell):
            sources.append(None)
            continue
        path = Path(str(cell)).expanduser()
        places = [root / path for root in filter(None, (folder, Path()))]
        if not (existing := [place for place in places if place.is_file()]):
            raise InputError(f"Column {column.name!r} names {cell}, which does not exist.")
        sources.append(ImageSource(existing[0].absolute()))
    paths = pd.Series([source.path for source in sources if source])
    if paths.duplicated().any():
        raise InputError(
            f"Column {column.name!r} has a duplicate: {paths[paths.duplicated()].iloc[0]}."
        )
    return sources
