"""Run independent tasks in this process, or on a Dask cluster, with the same results."""

import queue
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, NamedTuple

from imagereg.runtime.progress import progress_bar
from imagereg.runtime.resources import OutOfMemoryError
from imagereg.runtime.stopping import check_stop

_WORKERS_DIED = (
    "Every Dask worker that ran this task died, most likely for lack of memory. Give the workers "
    "more, or make the task smaller. If they met a time limit, give them a --lifetime."
)


class _Outcome(NamedTuple):
    result: Any
    error: Exception | None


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
    outcomes = (
        ((k, _attempt(partial(function, shared, one))) for k, one in enumerate(arguments))
        if client is None
        else _on_cluster(function, shared, arguments, client)
    )
    with closing(outcomes):
        for position, (result, error) in outcomes:
            if error is None:
                yield position, result
            elif on_error is None:
                raise error
            else:
                yield position, on_error(error)


def _attempt(call: Callable[[], Any]) -> _Outcome:
    try:
        return _Outcome(call(), None)
    except Exception as error:
        return _Outcome(None, error)


def _on_cluster(
    function: Callable[[Any, Any], Any], shared: Any, arguments: Sequence[Any], client: Any
) -> Generator[tuple[int, _Outcome], None, None]:
    from distributed import KilledWorker

    from imagereg.runtime.workers import Cancellations, Cleanup, Shared, call

    client.register_plugin(Cancellations())
    held = Shared(shared)
    client.register_plugin(Cleanup(held.name, client.id))
    client.register_plugin(held)
    futures: dict[Any, int] = {}

    def run(positions: Iterable[int]) -> Iterator[tuple[int, _Outcome]]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for position in positions:
            argument = Sealed(arguments[position])
            future = client.submit(call, function, held.name, argument, pure=False)
            futures[future] = position
            future.add_done_callback(finished.put)
        while futures:
            check_stop()
            with suppress(queue.Empty):
                future = finished.get(timeout=0.1)
                yield futures.pop(future), _attempt(future.result)

    try:
        suspects = []
        for position, outcome in run(range(len(arguments))):
            if isinstance(outcome.error, KilledWorker):
                suspects.append((position, outcome))
            else:
                yield position, outcome
        # Dask blames a worker's death on the tasks that were waiting there too. So where it
        # blames several, each is tried again by itself.
        for position, outcome in suspects:
            if len(suspects) > 1:
                [(_, outcome)] = run([position])
            if isinstance(outcome.error, KilledWorker):
                outcome = _Outcome(None, OutOfMemoryError(_WORKERS_DIED))
            yield position, outcome
    finally:
        client.cancel(list(futures))
        client.unregister_scheduler_plugin(held.name)
        client.unregister_worker_plugin(held.name)


class Sealed:
    """Keeps Dask from taking a value apart in search of its own arrays and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value
