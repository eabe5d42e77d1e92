"""Split a table file into a header and rows of text, however it was saved."""

import csv
import io
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path

from imagereg.data.tables.encodings import read_text
from imagereg.data.tables.numbers import number_text
from imagereg.data.tables.spellings import is_error
from imagereg.runtime.messages import InputError, Notes
from imagereg.runtime.resources import require_memory

Row = tuple[int, list[str]]  # a line number, and its cells


def read_cells(
    path: Path, notes: Notes, encoding: str | None = None
) -> tuple[list[str], list[list[str]], str]:
    """Return the header, the rows below it and the separator, without titles and empty rows."""
    if not path.is_file():
        raise InputError(f"The table {path} does not exist, or is not a file.")
    require_memory(30 * path.stat().st_size, f"The table {path}", "Remove columns not in use.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows, separator = _sheet_rows(path, notes), ""
    else:
        rows, separator = _text_rows(read_text(path, notes, encoding), path)
    if len(rows) < 2:
        raise InputError(f"The table {path} needs a header and at least one row.")
    start = _header_position(rows)
    if start:
        notes.say(f"{path.name}: took line {rows[start][0]} as the header, below a title.")
    header, body = rows[start][1], [row for row in rows[start + 1 :] if not _is_comment(row)]
    # R writes row names with no heading above them.
    if body and header[-1] and all(len(r) == len(header) + 1 and r[-1] for _, r in body):
        header = ["", *header]
        notes.say(f"{path.name}: rows have one cell more than the header; took it as row names.")
    for line, cells in body:
        if any(cells[len(header) :]) or len(cells) < _filled_width(header):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}, "
                f"starting {cells[0]!r}. Remove the line if it is a footnote, write n/a for a "
                "missing value, and quote a value that holds the separator."
            )
    padded = [(cells + [""] * len(header))[: len(header)] for _, cells in body]
    return header, [cells for cells in padded if cells != header], separator


def _text_rows(text: str, path: Path) -> tuple[list[Row], str]:
    declared = re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text, re.IGNORECASE)
    candidates = [declared[1]] if declared else ["\t", ";", ",", "|"]
    text = text[declared.end() :] if declared else text
    try:
        splits = {separator: _split(text, separator) for separator in candidates}
        best = max(splits, key=lambda separator: _regularity(splits[separator]))
        if not _regularity(splits[best]):
            spaced = _split(re.sub(r"(?m)^ +| +(?=\r?$)", "", text), " ")
            if len({len(cells) for _, cells in spaced}) == 1:
                return spaced, " "
        _split(text, best, check_quotes=True)
    except csv.Error as error:
        raise InputError(f"{path} cannot be split into cells: {error}.") from error
    return splits[best], best


def _split(text: str, separator: str, *, check_quotes: bool = False) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = []
    for cells in reader:
        # A quote that never closes would swallow the rows below it without a word.
        if check_quotes and any("\n" in c and c.count(separator) > 1 for c in cells[-1:]):
            first = reader.line_num - cells[-1].rstrip().count("\n")
            if text.count('"') % 2:
                raise csv.Error(f"a quotation mark near line {first} is never closed")
        stripped = [cell.strip() for cell in cells]
        if any(stripped):
            rows.append((reader.line_num, stripped))
    return rows


def _regularity(rows: list[Row]) -> int:
    """How many rows have the commonest width above one."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    lines = max(widths.values(), default=0)
    return lines if lines > 1 else 0


def _sheet_rows(path: Path, notes: Notes) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        require_memory(10 * unpacked, f"The workbook {path}", "Save the sheet as CSV.")
        book = openpyxl.load_workbook(path, data_only=True)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not a readable xlsx workbook: {error}.") from error
    sheets = {}
    for sheet in book.worksheets:
        rows = [(row[0].row, [_cell_text(cell) for cell in row]) for row in sheet.iter_rows()]
        sheets[sheet.title] = [row for row in rows if any(row[1])]
    filled = [title for title, rows in sheets.items() if rows]
    if len(filled) > 1:
        notes.say(f"{path.name} has {len(filled)} sheets: read the first, {filled[0]!r}.")
    return sheets[filled[0]] if filled else []


def _cell_text(cell: object) -> str:
    value, layout = getattr(cell, "value", None), getattr(cell, "number_format", "")
    if isinstance(value, int) and re.fullmatch("0+", layout):
        return str(value).zfill(len(layout))  # an ID shown as 007
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else number_text(value)
    return "" if value is None else str(value).strip()


def _filled_width(cells: list[str]) -> int:
    return max(position for position, cell in enumerate(cells) if cell) + 1


def _is_comment(row: Row) -> bool:
    return row[1][0].startswith("#") and not any(row[1][1:]) and not is_error(row[1][0])


def _header_position(rows: list[Row]) -> int:
    """The first row that names most of the columns in use, and is no comment above another."""
    used = {position for _, cells in rows for position, cell in enumerate(cells) if cell}
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    width = min(len(used), usual)
    for position, (_, cells) in enumerate(rows[:-1]):
        named = sum(map(bool, cells))
        # One heading may be blank, as above a column of row numbers.
        blank = not cells[0] or len(cells) == usual - 1
        fits = named >= width or (named > 1 and (named > 0.7 * width or named + blank == width))
        if fits and not (cells[0].startswith("#") and len(cells) != usual):
            return position
    return 0
