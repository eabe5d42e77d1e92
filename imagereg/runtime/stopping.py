"""Stop a fit on request: every long loop asks here whether to go on."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from imagereg.runtime.context import setting

# Set, for instance on a signal, to make every fit in this process save its state and stop.
stop_requested = threading.Event()

_conditions: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("conditions", default=())
_unsaved: list[None] = []


class Interrupted(BaseException):
    """A run stopped on request. Its checkpoint, if it has one, is up to date."""


def check_stop() -> None:
    """Raise `Interrupted` if the process, or this thread's work alone, has been asked to stop."""
    if stop_requested.is_set() or any(condition() for condition in _conditions.get()):
        raise Interrupted


def stopping_when(condition: Callable[[], bool]) -> AbstractContextManager[None]:
    """Stop the work inside this block, and no other, once `condition` holds."""
    return setting(_conditions, (*_conditions.get(), condition))


@contextmanager
def unsaved_work() -> Iterator[None]:
    """Mark a block that is about to save its work, and which a stop should wait for."""
    _unsaved.append(None)
    try:
        yield
    finally:
        _unsaved.pop()


def has_unsaved_work() -> bool:
    """Whether any thread is inside `unsaved_work`."""
    return bool(_unsaved)
