"""Read numbers as people spell them, and know when a spelling is ambiguous."""

import re
from collections.abc import Iterable

_GROUPING = "'’ \u00a0\u202f\u2009"
_SIGNS = str.maketrans("−–－＋．，", "---+.,")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?\d+(\.\d*)?")


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, or None."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = text.translate(_SIGNS)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))


def looks_numeric(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return any(parse_number(text, decimal) is not None for decimal in _PATTERNS)


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some value leaves no doubt about: 1,5 does, and 1,500 does not."""
    marks = set()
    for text in (text.translate(_SIGNS) for text in texts):
        if "," not in text and text.count(".") <= ("." in marks):
            continue
        readable = [mark for mark in _PATTERNS if parse_number(text, mark) is not None]
        if len(readable) == 1:
            marks.add(readable[0])
    return marks


def is_ambiguous(text: str) -> bool:
    """Whether `text` is two different numbers, by the decimal mark."""
    point, comma = parse_number(text, "."), parse_number(text, ",")
    return None not in (point, comma) and point != comma


def number_text(value: float) -> str:
    """A number as text. Where its point could be a thousands separator, it gets an exponent."""
    return f"{value:.17e}" if is_ambiguous(repr(value)) else repr(value)
