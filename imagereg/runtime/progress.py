"""Progress: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from imagereg.runtime.stopping import check_stop

_SECONDS_BETWEEN_LINES = 20


@contextmanager
def progress_bar(
    label: str, total: int, show: bool, start: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of steps done so far.

    Between steps is also where work can stop, so it raises `Interrupted` if that was asked for.
    """
    with _display(label, total, show, start) as display:

        def advance(done: int) -> None:
            display(done)
            if done < total:
                check_stop()

        yield advance


@contextmanager
def _display(label: str, total: int, show: bool, start: int) -> Iterator[Callable[[int], None]]:
    if not show:
        yield lambda done: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm import tqdm

        with tqdm(total=total, initial=start, desc=label, leave=False) as bar:

            def advance(done: int) -> None:
                bar.update(done - bar.n)

            yield advance
    else:
        began = written = time.monotonic()
        reached = start

        def write() -> None:
            seconds = time.monotonic() - began
            print(f"{label}: {reached}/{total} steps, {seconds:.0f} s", file=sys.stderr, flush=True)

        def log(done: int) -> None:
            nonlocal written, reached
            reached = done
            if done < total and time.monotonic() - written > _SECONDS_BETWEEN_LINES:
                written = time.monotonic()
                write()

        yield log
        write()
