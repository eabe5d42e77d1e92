"""What a cell's text may stand for besides itself: nothing, an error, a date or a quantity."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from imagereg.data.tables.numbers import looks_numeric, number_text

_MISSING = frozenset({"", "n/a", "na", "n.a.", "nan", "null", "<na>", ".", "-", "–", "—"})

_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/. ]*[!?]|#N/?[ABDV]|#Н/Д|#{3,}|Err:\d{3}", re.IGNORECASE)
_NO_ANSWER = re.compile(
    r"\?+|-{2,}|\.{2,}|\.[a-z]|n[./]?[adk]\.?|null|nan|nat|missing|unk(nown)?|refused|declined"
    r"|not (available|applicable|known|recorded|reported|done)|(don'?t|do not) know|no data"
    r"|prefer not to (say|answer)|-?9{2,}|-?[78]{3,}|-9",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m|Z|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|(?:19|20)\d\d[-/][01]\d"
    rf"|\d{{4}}[年년] ?\d\d?[月월] ?\d\d?[日일]|\d\d?[-/. ]*{_MONTH}(?:[-/, ]*\d{{2,4}})?"
    rf"|{_MONTH}[-/ ]\d{{1,4}}(?:,? \d{{4}})?)(?:[T ]{_TIME})?|{_TIME}",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"(?P<before>[<>≤≥~≈$€£¥]=?)?\s*(?P<number>[-+−]?[.,]?\d(?:[\d.,]*\d)?)\s*"
    r"(?P<after>(?:[^\W\d_]|[%°€$£+'\"])[^\d]{0,12}\d?\"?)?"
)
_UNITS = re.compile(
    r"y|yrs?|years?|mo|months?|wks?|weeks?|d|days?|h|hours?|min|m?s|sec|[kmµ]?g|lbs?|[cm]?m[23²³]?"
    r"|m?l|cc|mmhg|bpm|hz|kg/m[2²]|[mµn]?(g|mol)/[dm]?l|°[cf]?|[%$€£¥岁歲歳세]",
    re.IGNORECASE,
)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds text or mixed objects, and so has no type yet."""
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def cell_text(value: Any) -> str:
    """Any cell as trimmed text."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    if isinstance(value, float) and np.isfinite(value):
        return number_text(float(value))
    return "" if pd.isna(value) is True else str(value).strip()


def is_missing(text: str) -> bool:
    """Whether this is a usual mark of a missing value."""
    return text.casefold() in _MISSING or is_error(text)


def is_error(text: str) -> bool:
    """Whether a spreadsheet wrote this for a value that it lacked, as in `#DIV/0!`."""
    return bool(_ERROR.fullmatch(text))


def is_no_answer(text: str) -> bool:
    """Whether people write this for a missing value, though it could be a level."""
    return not text or is_error(text) or bool(_NO_ANSWER.fullmatch(text))


def is_date(text: str) -> bool:
    """Whether this is a date or a time of day."""
    return bool(_DATE.fullmatch(text))


def split_quantity(text: str) -> tuple[str, str] | None:
    """The number and the rest of `70 kg`, `$5` or `<0.1`."""
    match = _QUANTITY.fullmatch(text)
    if not match or not looks_numeric(match["number"]):
        return None
    return match["number"], (match["before"] or "") + (match["after"] or "")


def is_unit(text: str) -> bool:
    """Whether this is a common unit of measurement."""
    return bool(_UNITS.fullmatch(text))
