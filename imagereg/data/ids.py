"""Find which subject each file belongs to, by whole IDs."""

import re
from collections import Counter
from pathlib import PurePath
from typing import NamedTuple

from imagereg.messages import InputError, listing


class _Match(NamedTuple):
    subject: str
    start: int
    end: int
    glue: tuple[str, str]  # the letters that touch the ID, before and after


def match_files(paths: list[str], subjects: list[str]) -> tuple[dict[str, int], list[int]]:
    """Return each matched subject's position in `paths`, and the positions that match no one.

    An ID never matches part of a number, so `sub-4` is not found in `sub-45`. Letters may be
    glued to it (`wsub-4`) only as they are in most files. Text that all paths share, such as
    `run-1`, is no one's ID. Case is ignored, unless it tells two IDs apart.
    """
    ignore_case = len({subject.lower() for subject in subjects}) == len(subjects)
    fold = str.lower if ignore_case else str
    known = {fold(subject): subject for subject in subjects}
    texts = [fold(path) for path in paths]
    if len(texts) > 1:
        shared_start = _shared_length(texts)
        shared_end = _shared_length([text[::-1] for text in texts])
    else:
        # A lone file is named by itself or by the two folders above it, as in BIDS.
        shared_start, shared_end = (
            len(texts[0]) - len(str(PurePath(*PurePath(texts[0]).parts[-3:]))),
            0,
        )
    lengths = sorted({len(subject) for subject in known})
    found = [_matches(text, known, lengths, shared_start, len(text) - shared_end) for text in texts]
    glues = Counter(match.glue for matches in found for match in matches)
    usual = max(glues, key=lambda glue: (glues[glue], glue == ("", "")), default=None)

    matched: dict[str, int] = {}
    strays = []
    for position, matches in enumerate(found):
        names = sorted({match.subject for match in matches if match.glue in (usual, ("", ""))})
        if len(names) > 1:
            raise InputError(
                f"{paths[position]} holds more than one ID: {listing(names)}. "
                "Put each subject's path in a column of the table, and name that column."
            )
        if not names:
            strays.append(position)
        elif matched.setdefault(names[0], position) != position:
            raise InputError(
                f"Duplicate images for subject {names[0]!r}: {paths[matched[names[0]]]} and "
                f"{paths[position]}. Narrow the pattern to one file a subject."
            )
    return matched, strays


def natural_key(path: str) -> list[str | int]:
    """Sort as people count: sub-2 before sub-10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path))]


def _matches(
    text: str, known: dict[str, str], lengths: list[int], first: int, last: int
) -> list[_Match]:
    """The IDs that overlap text[first:last], less those inside a longer one."""
    matches = []
    for length in lengths:
        for start in range(
            max(first - length + 1, 0), min(max(last, first + 1), len(text) - length + 1)
        ):
            end = start + length
            if text[start:end] not in known or _splits_number(text, start, end):
                continue
            before = re.search(r"[^\W_]*$", text[:start])
            after = re.match(r"[^\W_]*", text[end:])
            assert before and after
            matches.append(_Match(known[text[start:end]], start, end, (before[0], after[0])))
    return [
        inner
        for inner in matches
        if not any(m != inner and m.start <= inner.start and inner.end <= m.end for m in matches)
    ]


def _shared_length(texts: list[str]) -> int:
    first, last = min(texts), max(texts)
    return next((k for k, letter in enumerate(first) if letter != last[k]), len(first))


def _splits_number(text: str, start: int, end: int) -> bool:
    return any(0 < cut < len(text) and text[cut - 1 : cut + 1].isdigit() for cut in (start, end))
