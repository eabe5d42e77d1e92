"""Tell who was left out of a study or a fit."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from imagereg.data.pairing.id_spellings import loose_key, mangling
from imagereg.runtime.messages import listing


def describe_exclusions(excluded: Iterable[tuple[str, str]]) -> str:
    """Count who was left out, by reason, with the first few names."""
    by_reason = defaultdict(list)
    for subject, reason in excluded:
        by_reason[reason].append(subject)
    return "; ".join(
        f"{len(who):,} with {why} ({listing(who, 3)})" for why, who in by_reason.items()
    )


def is_many(lost: int, total: int) -> bool:
    """Whether a loss of subjects deserves a warning and not just a note."""
    return lost >= 3 and lost > total / 5


def near_miss(lost: Sequence[str], strays: Sequence[str]) -> str:
    """A sentence on IDs without an image that look like a misspelling of a stray's, if any do."""
    keys: dict[str, str] = {}
    for stray in strays:
        words = re.findall(r"[^\W_]+", stray.rpartition("/")[2].partition(".")[0])
        for start, length in itertools.product(range(len(words)), (1, 2, 3)):
            # A number that follows another word, as in run-1, is no ID by itself.
            if not (start and words[start].isdecimal()):
                keys[loose_key("-".join(words[start : start + length]))] = stray
    for subject in lost:
        if (key := loose_key(subject)) in keys:
            return f"The ID {subject} may be that of {keys[key]}: spell them alike."
    return mangling(lost) if strays else ""


def likely_cause(lost: Sequence[str], strays: Sequence[str]) -> str:
    """Why many rows found no image."""
    if not strays:
        return "Their images may be missing, or named or placed so that the pattern passes them by."
    return (
        f"The IDs may be spelt otherwise there: rows have {listing(lost, 2)}, and images "
        f"{listing(strays, 2)}. Or the table and the images may be of different subjects."
    )
