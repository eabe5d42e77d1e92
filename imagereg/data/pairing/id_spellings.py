"""Other ways to spell an ID, and what a spreadsheet may have done to one."""

import re
from collections.abc import Iterable, Iterator, Sequence

from imagereg.data.tables.spellings import is_date

_PREFIX = re.compile(r"^sub(?:j|ject)?[-_ ]?(?=\d)|^sub[-_ ]", re.IGNORECASE)


def unwrapped(text: str) -> str:
    """An ID without what spreadsheets wrap it in: `'007`, `="007"`, `7.0` and `1,007`."""
    text = re.sub(r"""^'(?=\w+$)|^="(?=.*"$)|(?<=\w)"$""", "", text)
    if re.fullmatch(r"\d{1,3}([,' \u00a0]\d{3})+", text):
        return re.sub(r"\D", "", text)
    # Only with all its digits written does 1.007E+03 say which number it was.
    if (parts := re.fullmatch(r"(\d)[.,](\d+)E\+(\d+)", text, re.IGNORECASE)) and len(
        parts[2]
    ) == int(parts[3]):
        return parts[1] + parts[2]
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def respellings(subjects: Sequence[str], names: Iterable[str]) -> Iterator[dict[str, str]]:
    """Each way to write all the IDs that keeps them apart, as a map from spelling to ID.

    A way pads every number alike, to a width that `names` use, so 7 is never 007 beside 8.
    """
    widths = sorted({len(run) for name in names for run in re.findall(r"(?<!\d)0\d+", name)})
    plain = [unwrapped(subject) for subject in subjects]
    bare = [_PREFIX.sub("", text) for text in plain]
    forms = [plain, [f"sub-{text}" for text in bare], bare]
    for separator in ("", "_", "-"):
        joined = [re.sub(r"[\W_]+", separator, text) for text in bare]
        forms += [[re.sub(r"[\W_]+", separator, text) for text in plain], joined]
        forms += [[re.sub(r"(?<=[^\W\d_])(?=\d+$)", separator, text) for text in plain]]
    seen = {tuple(subjects)}
    for width in (None, 1, *widths):
        for form in forms:
            spelt = tuple(form if width is None else (_padded(text, width) for text in form))
            if spelt not in seen and all(spelt) and len(set(spelt)) == len(spelt):
                seen.add(spelt)
                yield dict(zip(spelt, subjects, strict=True))


def loose_key(text: str) -> str:
    """What is left of an ID without its prefix, case, punctuation and padding."""
    bare = _PREFIX.sub("", unwrapped(text))
    return re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", bare).casefold()


def mangling(subjects: Iterable[str]) -> str:
    """A sentence on IDs that a spreadsheet has changed beyond repair, if there are any."""
    for subject in subjects:
        rounded = re.fullmatch(r"\d([.,]\d+)?E\+\d+|\d{15}0+", subject, re.IGNORECASE)
        if rounded or is_date(subject):
            return (
                f"A spreadsheet seems to have turned an ID into the "
                f"{'rounded number' if rounded else 'date'} {subject}. Export the column as text."
            )
    return ""


def _padded(text: str, width: int) -> str:
    return re.sub(r"0*(\d+)(?=\D*$)", lambda number: number[1].zfill(width), text, count=1)
