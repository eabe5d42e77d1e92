"""Pair the images that a user means with the rows of a table."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import nibabel as nib
import pandas as pd

from imagereg.data.images import finding
from imagereg.data.images.formats import ImageSource
from imagereg.data.images.meshes import HemispherePair
from imagereg.data.images.structures import SIDES, named_side, side_of, side_of_file
from imagereg.data.images.wide import pair_table, table_rows
from imagereg.data.tables.ids import Owners, find_owners, natural_key
from imagereg.data.tables.read import find_column
from imagereg.data.tables.roster import (
    Pairing,
    Roster,
    by_place,
    equal_ids,
    join_rows,
    require_as_many,
    require_ids,
)
from imagereg.data.tables.visits import (
    Rows,
    bids_session,
    session_in,
    session_key,
)
from imagereg.runtime.messages import InputError, Notes, count, listing


def pair_images(name: str, given: Any, roster: Roster, notes: Notes) -> Pairing:
    """Pair one entry of `images` with the rows."""
    columns = list(roster.table.columns)
    if isinstance(given, Mapping):
        sides = {named_side(side): own for side, own in given.items()}
        if len(sides) != 2:
            raise InputError(f"Image {name!r}: give the files of both 'left' and 'right'.")
        one = roster._replace(two_meshes=False)
        return _joined(*(pair_images(name, sides[side], one, notes) for side in SIDES))
    if isinstance(given, str) and (column := find_column(given, columns)):
        named = finding.from_column(roster.table[column], roster.folder, notes)
        _warn_if_names_disagree(name, named, roster.rows, f"column {column!r}", notes)
        return Pairing(named, [])
    if isinstance(given, pd.DataFrame) or finding.split_table(given):
        return pair_table(name, given, roster, notes)
    try:
        sources = finding.find_sources(name, given, roster.folder, notes)
    except InputError:
        if not finding.columns_matching(given, columns):
            raise
        sources = []
    own = finding.columns_matching(given, columns)
    if own and not (sources and isinstance(given, str)):
        return Pairing(table_rows(name, roster.table, own, "the table", notes), [], own)
    if roster.two_meshes and not isinstance(sources[0].open(), nib.Cifti2Image):
        return _joined(*(_pair(name, own, given, roster, notes) for own in _by_side(name, sources)))
    return _pair(name, sources, given, roster, notes)


def _pair(
    name: str, sources: list[ImageSource], given: Any, roster: Roster, notes: Notes
) -> Pairing:
    rows, names = roster.rows, [source.path for source in sources]
    require_ids(roster)
    if len(sources) == 1 and _is_series(sources[0], len(roster.table)):
        titles = sources[0].frame_names()
        sources = [ImageSource(sources[0].image, k) for k in range(sources[0].count_frames())]
        names = [None] * len(sources)
        # Maps called "1" or "map 1" are counted, not named.
        if (
            roster.by_id
            and titles
            and not any(re.fullmatch(r"(?i)(map|#)?\W*\d*", t) for t in titles)
        ):
            with suppress(InputError):
                if (
                    len(places := _rows_of_files(name, titles, given, rows, notes))
                    > len(titles) / 2
                ):
                    notes.say(f"{name}: paired by the names of the maps in {sources[0].path}.")
                    return by_place(sources, titles, places, rows)
    if roster.by_id and all(names):
        paths = [str(path) for path in names]
        return by_place(sources, paths, _rows_of_files(name, paths, given, rows, notes), rows)
    if roster.by_id and any(names):
        return _partly_named(name, sources, rows, notes)
    require_as_many(
        name, len(sources), len(roster.table), notes, f"from {sources[0]} to {sources[-1]}"
    )
    paths = [path for path in names if path]
    if not _warn_if_names_disagree(name, sources, rows, "their order", notes):
        if not isinstance(given, str | os.PathLike) and paths != sorted(paths, key=natural_key):
            notes.warn(
                f"{name}: the list of files is not sorted. It was paired in the order given."
            )
        elif paths != sorted(paths):
            notes.say(f"{name}: numbers in the file names were sorted by value, 2 before 10.")
    return Pairing(list(sources), [])


def _is_series(source: ImageSource, rows: int) -> bool:
    # An array's first axis counts subjects only if there are several.
    return source.count_frames() > 1 and (rows > 1 or not str(source.path).endswith(".npy"))


def _rows_of_files(
    name: str, paths: list[str], given: Any, rows: Rows, notes: Notes
) -> dict[int, int]:
    """For each row that has one, the position of its file."""
    if isinstance(given, str | os.PathLike) and finding.ID_MARK in str(given):
        owners, respelt = equal_ids(finding.marked_ids(str(given), paths), rows.people)
    else:
        owners, respelt = find_owners(paths, rows.people)
    known = sorted({session for session in rows.sessions or () if session})
    repeated = rows.repeated
    sessions = [session_in(path, known) if repeated else bids_session(path) for path in paths]
    return join_rows(name, paths, owners, sessions, rows, notes if respelt else None)


def _partly_named(name: str, sources: list[ImageSource], rows: Rows, notes: Notes) -> Pairing:
    """Files go by ID. An image in memory takes a row only where that leaves no doubt."""
    named = [k for k, source in enumerate(sources) if source.path]
    paths = [str(sources[k].path) for k in named]
    places = {row: named[k] for row, k in _rows_of_files(name, paths, None, rows, notes).items()}
    nameless = [k for k in range(len(sources)) if k not in named]
    free = [row for row in range(len(rows.ids)) if row not in places]
    in_order = all(row == position for row, position in places.items())
    if len(places) < len(named) or len(free) != len(nameless) or not (len(free) == 1 or in_order):
        raise InputError(
            f"Image {name!r}: those at positions {listing(nameless)} of the list have no file "
            "name, so their subjects are not known. Name them with image.set_filename, or put the "
            'list in the order of the rows and pass match="order".'
        )
    notes.say(
        f"{name}: gave the images with no file name to the rows that were left: "
        f"{listing(rows.labels[row] for row in free)}."
    )
    return by_place(sources, [], places | dict(zip(free, nameless, strict=True)), rows)


def _warn_if_names_disagree(
    name: str, sources: Sequence[ImageSource | None], rows: Rows, how: str, notes: Notes
) -> bool:
    named = {k: s.path for k, s in enumerate(sources) if s and s.path and s.frame is None}
    owners: Owners = [None] * len(named)
    if named and rows.people:
        with suppress(InputError):
            owners = find_owners(list(named.values()), rows.people)[0]
    wrong = [
        row for row, owner in zip(named, owners, strict=True) if owner not in (None, rows.ids[row])
    ]
    if rows.sessions and rows.repeated:
        known = {session_key(session) for session in rows.sessions}
        when = {row: bids_session(path) for row, path in named.items()}
        wrong += [r for r in named if when[r] in known - {None, session_key(rows.sessions[r])}]
    if wrong:
        notes.warn(
            f"{name}: paired by {how}, {count(len(set(wrong)), 'row')} got a file that is named "
            f"for another, as {rows.labels[wrong[0]]} got {named[wrong[0]]}. Pair by ID if the "
            "names are right."
        )
    return bool(wrong)


def _by_side(name: str, sources: list[ImageSource]) -> list[list[ImageSource]]:
    sides: dict[str, list[ImageSource]] = {side: [] for side in SIDES}
    for source in sources:
        side = side_of_file(source.path)
        if not side:
            stated = ImageSource(source.image, 0).read().structures
            side = side_of(stated[0][0]) if stated else side_of_file(source.path, guess=True)
        if not side:
            raise InputError(
                f"Image {name!r}: there are two meshes, and {source} does not say which hemisphere "
                "it is. Give {'left': FILES, 'right': FILES}, or one mesh."
            )
        sides[side].append(source)
    if absent := [side for side in SIDES if not sides[side]]:
        raise InputError(
            f"Image {name!r}: there are two meshes, and no file of the {absent[0].lower()} "
            "hemisphere. Widen the pattern to both, or give one mesh."
        )
    return list(sides.values())


def _joined(left: Pairing, right: Pairing) -> Pairing:
    pairs = zip(left.sources, right.sources, strict=True)
    return Pairing([a and b and HemispherePair(a, b) for a, b in pairs], left.strays + right.strays)
