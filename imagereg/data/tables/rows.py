"""Drop the rows of a table that are no subject: descriptions above, and summaries below."""

import re

import pandas as pd

from imagereg.data.tables.numbers import looks_numeric
from imagereg.data.tables.spellings import cell_text, is_missing, is_no_answer, is_text, is_unit
from imagereg.runtime.messages import Notes, listing

_SUMMARY = re.compile(
    r"(?i)((grand )?totals?|sum|mean|average|median|sd|std|st ?dev|sem|count|minimum|maximum):?"
)


def subject_rows(frame: pd.DataFrame, id_column: str | None, notes: Notes) -> pd.DataFrame:
    """The table without empty rows, descriptions and summaries."""
    if frame.empty:
        return frame
    if id_column is not None:
        # A row of dashes is an empty row. Without IDs it might be a subject who lacks all values.
        unnamed = frame[[is_missing(cell_text(cell)) for cell in frame[id_column]]]
        empty = [k for k, row in unnamed.iterrows() if all(is_missing(cell_text(c)) for c in row)]
        frame = frame.drop(index=empty).reset_index(drop=True)
    return _without_summaries(_without_descriptions(frame, id_column, notes), id_column, notes)


def _without_summaries(frame: pd.DataFrame, id_column: str | None, notes: Notes) -> pd.DataFrame:
    labels = [cell_text(cell) for cell in frame[id_column or frame.columns[0]]]
    stop = len(labels)
    # A word that stands above too is a level, and not a summary.
    while stop > 1 and _SUMMARY.fullmatch(labels[stop - 1]) and labels.count(labels[stop - 1]) == 1:
        stop -= 1
    if stop < len(labels):
        notes.say(f"Skipped the last of the table's rows as summaries: {listing(labels[stop:])}.")
    return frame[:stop].copy()


def _without_descriptions(frame: pd.DataFrame, id_column: str | None, notes: Notes) -> pd.DataFrame:
    """Drop first rows of labels or units, which surveys and archives put below the header."""
    text = frame[[name for name in frame if is_text(frame[name])]]
    for depth in (3, 2, 1):
        if len(frame) > depth + 1 and _describes(text.iloc[depth - 1], text[depth:], id_column):
            cells = [cell for cell in map(cell_text, frame.iloc[0]) if cell]
            rows = f"the first {depth} rows" if depth > 1 else "the first row"
            if all(_describes(text.iloc[k], text[depth:], id_column) for k in range(depth - 1)):
                notes.say(f"Skipped {rows} of the table as descriptions: {listing(cells, 3)}.")
                return frame[depth:].reset_index(drop=True)
    return frame


def _describes(row: pd.Series, below: pd.DataFrame, id_column: str | None) -> bool:
    """Whether a row has words above all the columns of numbers, and is no subject by its ID."""
    cells, words = {name: cell_text(cell) for name, cell in row.items()}, 0
    if id_column in cells and not is_missing(own := cells.pop(id_column)):
        shapes = {_shape(cell_text(other)) for other in below[id_column]}
        if _shape(own) in shapes or (re.search(r"\d", own) and len(own.split()) == 1):
            return False
    for name, cell in cells.items():
        values = (text for text in map(cell_text, below[name][:50]) if not is_missing(text))
        numeric = [looks_numeric(text) for text in values]
        if is_missing(cell) or sum(numeric) <= 0.8 * len(numeric):
            continue
        if looks_numeric(cell):
            return False
        words += is_unit(cell.strip("()[]")) or not (
            is_no_answer(cell) or re.fullmatch(r"\W*\d+\S*", cell)
        )
    return words >= (1 if id_column else 2)


def _shape(text: str) -> tuple[bool, bool]:
    return any(map(str.isdigit, text)), " " in text
