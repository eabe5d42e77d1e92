"""The rows of a study's table, and the join of images to them by ID and session."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from imagereg.data.images.structures import SIDES, side_of_file
from imagereg.data.tables.id_spellings import mangling, respellings, unwrapped
from imagereg.data.tables.ids import MARK_THE_ID, Owners
from imagereg.data.tables.visits import Rows, session_key
from imagereg.runtime.messages import InputError, Notes, count, listing


class Roster(NamedTuple):
    """The table that images are paired with, and how."""

    table: pd.DataFrame
    path: Path | None
    reading: Mapping[str, Any]  # the options of `read_table`, with the ID column that it found
    rows: Rows
    by_id: bool
    two_meshes: bool

    @property
    def folder(self) -> Path | None:
        return self.path and self.path.parent


class Pairing(NamedTuple):
    """A source or None for each row, the images of no row, and the table's columns now images."""

    sources: list[Any]
    strays: list[str]
    columns: Sequence[str] = ()


def require_ids(roster: Roster) -> None:
    """Refuse to pair by ID without a column of them."""
    if roster.by_id and roster.reading["id_column"] is None:
        raise InputError(
            f"The table has no ID column among: {listing(roster.table.columns, 10)}. Name it with "
            "id_column (--id-column), or, if the rows follow the sorted files, pass "
            'match="order" (--match order).'
        )


def require_as_many(name: str, images: int, rows: int, notes: Notes, detail: str) -> None:
    """Pairing by order needs an image for each row, and is said."""
    if images != rows:
        raise InputError(
            f"Image {name!r} has {count(images, 'image')} and the table {count(rows, 'row')}, so "
            "they cannot be paired by order."
        )
    notes.say(f"{name}: paired with the rows by order, {detail}.")


def by_place(
    sources: Sequence[Any], names: Sequence[str], places: dict[int, int], rows: Rows
) -> Pairing:
    """The pairing that gives each row in `places` the source at that position."""
    used = set(places.values())
    paired = [sources[places[row]] if row in places else None for row in range(len(rows.ids))]
    return Pairing(paired, [name for position, name in enumerate(names) if position not in used])


def join_rows(
    name: str,
    images: Sequence[str],
    owners: Owners,
    sessions: Sequence[str | None],
    rows: Rows,
    notes: Notes | None,
) -> dict[int, int]:
    """Join on ID and, where both sides have them, on session. `notes` is told of a respelling."""
    if not any(owners):
        raise InputError(
            f"Image {name!r}: no name holds an ID from the table. IDs look like "
            f"{listing(rows.people, 2)}; images like {listing(images, 2)}. IDs are matched whole. "
            f"{mangling(rows.people) or f'Check id_column. {MARK_THE_ID}'}"
        )
    wanted = [session_key(session) for session in rows.sessions or [None] * len(rows.ids)]
    by_session = bool(rows.repeated) or bool(set(wanted) & set(sessions) - {None})
    row_of = {
        (who, when if by_session else None): row
        for row, (who, when) in enumerate(zip(rows.ids, wanted, strict=True))
        if who is not None
    }
    places: dict[int, int] = {}
    for position, (owner, session) in enumerate(zip(owners, sessions, strict=True)):
        row = row_of.get((str(owner), session if by_session else None)) if owner else None
        if row is not None and places.setdefault(row, position) != position:
            first = places[row]
            raise InputError(
                f"Duplicate images for subject {rows.labels[row]!r}: {images[first]} and "
                f"{images[position]}. "
                + _remedy(images[first], images[position], sessions[first] != session)
            )
    if not places:
        raise InputError(
            f"Image {name!r}: the table has several rows for {listing(rows.repeated, 2)}, and no "
            f"image names one of its sessions ({listing(dict.fromkeys(rows.sessions or ()), 3)}). "
            f"Images look like {listing(images, 2)}."
        )
    if notes is not None:
        row, position = next(iter(places.items()))
        notes.say(
            f"{name}: the IDs are spelt otherwise there. Took {images[position]} for "
            f"{rows.labels[row]}, and the rest alike."
        )
    return places


def _remedy(first: str, second: str, other_session: bool) -> str:
    if other_session:
        return "Give the table a session_id column and a row for each visit, or keep one visit."
    if {side_of_file(path, guess=True) for path in (first, second)} == set(SIDES):
        return "For both hemispheres, give the mesh of each."
    return "Narrow the pattern, or the table, to one image a subject."


def equal_ids(texts: Sequence[str | None], people: Sequence[str]) -> tuple[Owners, bool]:
    """The person whom each text names in full, and whether the IDs had to be respelt."""
    exact = {person: person for person in people}
    fold = str.lower if len(set(map(str.lower, people))) == len(people) else str

    def owners(spelt: Mapping[str, str]) -> Owners:
        known = {fold(text): person for text, person in spelt.items()}
        return [t and known.get(fold(t), known.get(fold(unwrapped(t)))) for t in texts]

    best = first = owners(exact)
    for spelt in respellings(people, filter(None, texts)) if None in first else ():
        other = owners(spelt)
        if all(a == b for a, b in zip(first, other, strict=True) if a and b):
            best = max(best, other, key=lambda found: sum(map(bool, found)))
    return [owner or None for owner in best], best is not first
