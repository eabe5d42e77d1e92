"""Tell who was left out of a study or a fit."""

from collections import defaultdict
from collections.abc import Iterable

from imagereg.messages import listing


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
