"""Who each row of a table is: a person, or one visit of a person."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from imagereg.data.tables.id_spellings import loose_key, mangling
from imagereg.data.tables.read import find_named, id_text
from imagereg.runtime.messages import InputError, listing

# In order of preference, compared without case or punctuation.
_SESSION_NAMES = (
    "sessionid", "session", "ses", "visitid", "visit", "eventname", "viscode", "wave", "timepoint",
)  # fmt: skip
_WORDS = "session|ses|visit|wave|timepoint|tp|v"


class Rows(NamedTuple):
    """Each row's ID and session, where it has them, and a label that no other row has."""

    ids: list[str | None]
    sessions: list[str | None] | None
    labels: list[str]

    @property
    def people(self) -> list[str]:
        """The distinct IDs."""
        return [name for name in dict.fromkeys(self.ids) if name is not None]

    @property
    def repeated(self) -> list[str]:
        """The IDs that stand in several rows."""
        ids = pd.Series(self.ids, dtype=object).dropna()
        return ids[ids.duplicated()].unique().tolist()

    def require_distinct(self, where: str) -> None:
        """Refuse rows that neither their ID nor their session tells apart."""
        sessions = self.sessions or [None] * len(self.ids)
        keys = pd.DataFrame({"id": self.ids, "session": map(session_key, sessions)}, dtype=object)
        if (twice := keys["id"][keys.duplicated() & keys["id"].notna()].unique()).size:
            remedy = "a visit" if self.sessions else "a subject, or add a session_id column"
            raise InputError(
                f"{where} has duplicate IDs: {listing(twice)}. "
                f"{mangling(twice) or f'Keep one row {remedy}.'}"
            )


def session_column(frame: pd.DataFrame, id_column: str | None) -> str | None:
    """The column that is named as sessions usually are."""
    return find_named([name for name in frame.columns if name != id_column], _SESSION_NAMES)


def identify_rows(frame: pd.DataFrame, id_column: str | None) -> Rows:
    """Label rows by ID; where IDs repeat, by ID and session; failing that, by their number."""
    numbers = [f"row {number + 1}" for number in range(len(frame))]
    if id_column is None:
        return Rows([None] * len(frame), None, numbers)
    ids = [None if pd.isna(own) else own for own in frame[id_column]]
    column = session_column(frame, id_column)
    rows = Rows(ids, None if column is None else list(map(id_text, frame[column])), numbers)
    own = ids
    if rows.repeated and rows.sessions:
        own = [
            who and when and f"{who}_{'ses-' * when.isdecimal()}{when}"
            for who, when in zip(ids, rows.sessions, strict=True)
        ]
    labels = [name or number for name, number in zip(own, numbers, strict=True)]
    return rows._replace(labels=labels) if len(set(labels)) == len(labels) else rows


def session_key(session: str | None) -> str | None:
    """Text by which `ses-01`, `01` and `1` are one session."""
    return session and loose_key(re.sub(r"(?i)^ses(sion)?[-_ ]|^ses(sion)?(?=\d)", "", session))


def bids_session(path: str) -> str | None:
    """The key of the `ses-` label in a path."""
    labels = re.findall(r"(?i)(?<![^\W_])ses-([^\W_]+)", "/".join(re.split(r"[/\\]", path)[-4:]))
    return session_key(labels[-1]) if labels else None


def session_in(path: str, sessions: Sequence[str]) -> str | None:
    """The key of the one session that a path names, as BIDS does or as a word of its own."""
    if (labelled := bids_session(path)) is not None:
        return labelled
    name, found = "/".join(re.split(r"[/\\]", path)[-3:]), set()
    for session in sessions:
        key = session_key(session) or ""
        word = rf"(?:{_WORDS})[-_]?0*{key}" if key.isdecimal() else re.escape(session)
        if re.search(rf"(?i)(?<![^\W_]){word}(?![^\W_])", name):
            found.add(key)
    return found.pop() if len(found) == 1 else None
