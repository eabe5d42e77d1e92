"""Run independent tasks in this process, or on a Dask cluster, with the same results."""

import queue
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, NoReturn

from imagereg.inference.progress import progress_bar
from imagereg.resources import OutOfMemoryError
from imagereg.stopping import check_stop, stopping_when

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
    outcomes = as_finished(function, shared, arguments, client)
    with progress_bar(label, len(arguments), progress) as advance, closing(outcomes):
        for done, (position, result) in enumerate(outcomes):
            results[position] = result
            advance(done + 1)
    return results


def as_finished(
    function: Callable[[Any, Any], Any],
    shared: Any,
    arguments: Sequence[Any],
    client: Any = None,
    *,
    on_error: Callable[[Exception], Any] | None = None,
) -> Generator[tuple[int, Any], None, None]:
    """Each task's position and result, as it finishes. Closing this stops the rest.

    A task's exception is raised here, unless `on_error` is given to make a result of it.
    """
    calls: Generator[tuple[int, Callable[[], Any]], None, None] = (
        ((k, partial(function, shared, argument)) for k, argument in enumerate(arguments))
        if client is None
        else _on_cluster(function, shared, arguments, client)
    )
    with closing(calls):
        for position, call in calls:
            try:
                result = call()
            except Exception as error:
                if on_error is None:
                    raise
                result = on_error(error)
            yield position, result


def _on_cluster(
    function: Callable[[Any, Any], Any], shared: Any, arguments: Sequence[Any], client: Any
) -> Generator[tuple[int, Callable[[], Any]], None, None]:
    """Each task's position, and a function that returns its result or raises its exception."""
    # The scheduler keeps a task's inputs, and not scattered data, so this way survives the loss
    # of every worker that holds the images.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        held = client.submit(_Sealed.open, _Sealed(shared), pure=False)
    futures: dict[Any, int] = {}

    def run(positions: Iterable[int]) -> Iterator[tuple[int, Any]]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for position in positions:
            future = client.submit(_call, function, held, _Sealed(arguments[position]), pure=False)
            futures[future] = position
            future.add_done_callback(finished.put)
        while futures:
            check_stop()
            with suppress(queue.Empty):
                future = finished.get(timeout=0.1)
                yield futures.pop(future), future

    try:
        suspects = {}
        for position, future in run(range(len(arguments))):
            if _lost_its_workers(future):
                suspects[position] = future
            else:
                yield position, future.result
        # Dask blames a worker's death on the tasks that were waiting there too. So where it
        # blames several, each gets a trial of its own.
        for position, future in sorted(suspects.items()):
            if len(suspects) > 1:
                [(_, future)] = run([position])
            yield position, _too_large if _lost_its_workers(future) else future.result
    finally:
        client.cancel([*futures, held])


def _lost_its_workers(future: Any) -> bool:
    from distributed import KilledWorker

    return future.status == "error" and isinstance(future.exception(), KilledWorker)


def _too_large() -> NoReturn:
    raise OutOfMemoryError(
        "Every Dask worker that ran this task died, most likely for lack of memory. Give the "
        "workers more, or make the task smaller. If they met a time limit, give them a --lifetime."
    )


class _Sealed:
    """Keeps Dask from taking a tuple or a dict apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _call(function: Callable[[Any, Any], Any], shared: Any, argument: _Sealed) -> Any:
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    # Dask only marks a running task, when its client cancels it or goes away.
    with _ONE_AT_A_TIME, stopping_when(lambda: task.state == "cancelled"):
        check_stop()
        return function(shared, argument.value)
