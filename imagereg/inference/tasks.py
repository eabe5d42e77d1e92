"""Run independent tasks in this process, or on a Dask cluster, with the same results."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from imagereg.inference.progress import progress_bar

# A fit uses all of a worker's cores, and Matplotlib and the warnings module are not thread-safe.
_ONE_AT_A_TIME = threading.RLock()


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    arguments: Sequence[Any],
    *,
    client: Any = None,
    label: str = "Tasks",
    progress: bool = False,
) -> list[Any]:
    """`[function(shared, argument) for argument in arguments]`.

    With a `dask.distributed.Client`, `shared` goes to each worker once. `function` must be
    importable, and set its own precision, since a worker does not inherit the caller's.
    """
    results = [None] * len(arguments)
    with progress_bar(label, len(arguments), progress) as advance:
        for done, (position, result) in enumerate(as_finished(function, shared, arguments, client)):
            results[position] = result
            advance(done + 1)
    return results


def as_finished(
    function: Callable[[Any, Any], Any], shared: Any, arguments: Sequence[Any], client: Any = None
) -> Iterator[tuple[int, Any]]:
    """Each task's position and result, as it finishes."""
    if client is None:
        for position, argument in enumerate(arguments):
            yield position, function(shared, argument)
        return

    from distributed import as_completed

    # The scheduler keeps a task's inputs, and not scattered data, so this way survives the loss
    # of every worker that holds the images.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        held = client.submit(_Sealed.open, _Sealed(shared), pure=False)
    futures = {
        client.submit(_call, function, held, _Sealed(argument), pure=False): position
        for position, argument in enumerate(arguments)
    }
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        client.cancel([*futures, held])


class _Sealed:
    """Keeps Dask from taking a tuple or a dict apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _call(function: Callable[[Any, Any], Any], shared: Any, argument: _Sealed) -> Any:
    with _ONE_AT_A_TIME:
        return function(shared, argument.value)
