"""Read a participants table into typed columns, with its IDs kept as text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from imagereg.data.cells import read_cells
from imagereg.data.numbers import is_ambiguous, looks_numeric, parse_number, proven_marks
from imagereg.messages import InputError, Notes, listing, require_choice, suggest
from imagereg.resources import PathLike

_MISSING = frozenset({"", "n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>", ".", "-", "–", "—"})
# In order of preference, compared without case or punctuation.
_ID_NAMES = (
    "participantid", "subjectid", "subjid", "subid", "patientid",
    "participant", "subject", "subj", "sub", "id",
)  # fmt: skip


def read_table(
    table: PathLike | pd.DataFrame,
    notes: Notes,
    *,
    id_column: str | None = None,
    replace: Mapping[Any, Any] | None = None,
    decimal: str | None = None,
) -> tuple[pd.DataFrame, str | None]:
    """Return the table and the name of its ID column, if it has one.

    A column becomes numeric only if all of it is. One with a stray value stays text, and is
    refused when a formula uses it.
    """
    require_choice("decimal mark", decimal, (None, ".", ","))
    from_file, separator = not isinstance(table, pd.DataFrame), ""
    if isinstance(table, pd.DataFrame):
        frame = _without_id_index(table, id_column).rename(columns=str)
        _refuse_repeated_columns(list(frame.columns), "The table")
    else:
        header, rows, separator = read_cells(Path(table), notes)
        frame = _text_frame(header, rows, Path(table))
    id_column = find_id_column(frame, id_column)
    values = [name for name in frame if name != id_column]
    _replace(frame, values, replace or {}, notes)
    texts = {
        name: frame[name].map(_clean).astype(object) for name in values if _is_text(frame[name])
    }
    numeric = {
        name: distinct
        for name, column in texts.items()
        if all(map(looks_numeric, distinct := column.dropna().unique()))
    }
    marks = proven_marks(text for distinct in numeric.values() for text in distinct)
    # Semicolons are what a spreadsheet writes where the decimal mark is a comma.
    marks = marks or ({".", ","} if separator == ";" else set())
    for name, column in texts.items():
        mark = _decimal_mark(numeric[name], decimal, marks) if name in numeric else None
        if mark:
            parsed = {text: parse_number(text, mark) for text in numeric[name]}
            frame[name] = column.map(parsed).astype(float)
        else:
            frame[name] = _merge_case(column, notes) if from_file else column
    if id_column is not None:
        frame[id_column] = frame[id_column].map(id_text).astype(object)
    return frame, id_column


def find_column(name: str, columns: list[str]) -> str | None:
    """The column of this name, or else the only one that differs from it in case alone."""
    if name in columns:
        return name
    alike = [column for column in columns if column.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


def find_id_column(frame: pd.DataFrame, id_column: str | None = None) -> str | None:
    """The named column, or else the one that is named as IDs usually are."""
    columns = [str(name) for name in frame.columns]
    if id_column is None:
        plain = {re.sub(r"[\W_]", "", name).casefold(): name for name in columns}
        return next((plain[name] for name in _ID_NAMES if name in plain), None)
    if found := find_column(id_column, columns):
        return found
    raise InputError(f"The table has no ID column {id_column!r}. {suggest(id_column, columns)}")


def id_text(value: object) -> str | None:
    """An ID as text: 7.0 is "7", and "007" stays as it is."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return _clean(value)


def _without_id_index(table: pd.DataFrame, id_column: str | None) -> pd.DataFrame:
    name = table.index.name
    if name is not None and name not in table.columns:
        return table.reset_index()
    if pd.api.types.is_string_dtype(table.index) and not (id_column or find_id_column(table)):
        return table.reset_index(names="subject")
    return table.reset_index(drop=True)


def _text_frame(header: list[str], rows: list[list[str]], path: Path) -> pd.DataFrame:
    if not rows:
        raise InputError(f"The table {path} has a header and no rows.")
    if all(looks_numeric(name) for name in header if name):
        raise InputError(f"{path} has no header: its first row is {listing(header)}. Add names.")
    used = [k for k, name in enumerate(header) if name or any(row[k] for row in rows)]
    names = [unicodedata.normalize("NFC", header[k]) or f"column_{k + 1}" for k in used]
    _refuse_repeated_columns(names, str(path))
    return pd.DataFrame([[row[k] for k in used] for row in rows], columns=names, dtype=object)


def _refuse_repeated_columns(names: list[str], source: str) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{source} has two columns named {repeated[0]!r}. Rename one.")


def _replace(
    frame: pd.DataFrame, columns: list[str], replace: Mapping[Any, Any], notes: Notes
) -> None:
    if not replace:
        return
    if any(isinstance(new, Mapping) for new in replace.values()):
        raise InputError("replace maps each old value to a new one, as in {'89+': 89}.")
    changes = {_replacement_key(old): new for old, new in replace.items()}
    used = set()
    for name in columns:
        keys = frame[name].astype(object).map(_replacement_key)
        if (hit := keys.isin(list(changes))).any():
            used |= set(keys[hit])
            frame[name] = frame[name].astype(object).where(~hit, keys.map(changes))
            notes.say(f"Replaced {listing(keys[hit].unique())} in {name!r} ({hit.sum()} rows).")
    if unused := [old for old in changes if old not in used]:
        notes.say(f"Nothing to replace: no cell holds {listing(unused)}.")


def _replacement_key(value: object) -> str:
    """Text by which 999, 999.0 and "999.0" are one value."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value).strip())


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def _clean(value: Any) -> str | None:
    if isinstance(value, float) and np.isfinite(value):
        return f"{value:.17e}" if is_ambiguous(repr(float(value))) else repr(float(value))
    text = "" if pd.isna(value) else unicodedata.normalize("NFC", str(value).strip())
    return None if text.casefold() in _MISSING else text


def _decimal_mark(texts: np.ndarray, given: str | None, elsewhere: set[str]) -> str | None:
    """The column's decimal mark, by its own values and then the table's. None if in doubt."""
    marks = proven_marks(texts) or ({given} if given else elsewhere)
    if len(marks) == 1:
        return next(iter(marks))
    if len(proven_marks(texts)) == 2:
        return None
    doubtful = [text for text in texts if is_ambiguous(text)]
    return None if doubtful and (marks or any("," in text for text in doubtful)) else "."


def _merge_case(column: pd.Series, notes: Notes) -> pd.Series:
    """Spell levels that differ in case alone as the commonest of them."""
    spellings: dict[str, str] = {}
    counts = column.value_counts()
    for level in counts.index:
        spellings.setdefault(level.casefold(), level)
    merged = {level: spellings[level.casefold()] for level in counts.index}
    changed = [f"{old!r} as {new!r}" for old, new in merged.items() if old != new]
    # Where case is all that tells the levels apart, as in genotypes, it carries the meaning.
    if not changed or len(spellings) == 1:
        return column
    notes.say(f"Column {column.name!r}: read {listing(changed)}.")
    return column.map(merged).astype(object)
