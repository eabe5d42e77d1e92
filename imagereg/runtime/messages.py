"""How the library speaks to its user: errors, warnings and notes."""

import difflib
import logging
import math
import numbers
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar

from imagereg.runtime.context import setting

logger = logging.getLogger("imagereg")
_silent = ContextVar("silent", default=False)


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy."""


class ImageregWarning(UserWarning):
    """The work went on, but its result deserves a second look."""


def warn(message: str) -> None:
    """Warn that a result may mislead."""
    warnings.warn(message, ImageregWarning, stacklevel=3)


class Notes(list[str]):
    """Things done on the user's behalf: said at once, and kept for the result."""

    def say(self, message: str) -> None:
        # At this level a note shows even where logging was never configured, as in a notebook.
        if not _silent.get():
            logger.warning(message)
        self.append(message)

    def warn(self, message: str) -> None:
        warn(message)
        self.append(message)


def silenced() -> AbstractContextManager[None]:
    """Keep notes without saying them, for work that repeats what the user has been told."""
    return setting(_silent, True)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Join the first few items, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def count(number: int, noun: str) -> str:
    """Write "1 subject" or "2 subjects"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(name: object, choices: Iterable[object]) -> str:
    """Offer the choice nearest to a misspelt name, or else all of them."""
    names = list({str(choice).casefold(): str(choice) for choice in choices}.values())
    if nearest := close_names(name, names):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {listing(names, 15) or '(none)'}."


def close_names(name: object, choices: Iterable[object]) -> list[str]:
    """The choices that a name may be a misspelling of, with the nearest first."""
    folded = {str(choice).casefold(): str(choice) for choice in choices}
    return [folded[match] for match in difflib.get_close_matches(str(name).casefold(), folded)]


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among the choices."""
    options = list(choices)
    if value not in options:
        raise InputError(f"Unknown {what} {value!r}. {suggest(value, options)}")


def require_integer(name: str, value: object, minimum: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_between(
    name: str, value: object, low: float, high: float = math.inf, *, closed: bool = False
) -> None:
    """Refuse a value that is not a finite number between the bounds, included if `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and number in (low, high) and math.isfinite(number)):
            return
    bounds = f"between {low:g} and {high:g}"
    if high == math.inf:
        bounds = f"of at least {low:g}" if closed else f"above {low:g}"
    raise InputError(f"{name} must be a number {bounds}, not {value!r}.")
