"""The part of a task that runs on a Dask worker."""

import threading
from collections.abc import Callable
from typing import Any

from distributed import WorkerPlugin, get_worker

from imagereg.runtime.stopping import check_stop, stopping_when

# A fit uses all of a worker's cores, and Matplotlib and the warnings module are not thread-safe.
_ONE_AT_A_TIME = threading.RLock()


class Cancellations(WorkerPlugin):
    """Notes the running tasks whose client has cancelled them or gone. Dask lets them run on."""

    name, idempotent = "imagereg-cancellations", True

    def __init__(self) -> None:
        self.keys: set[Any] = set()

    def transition(self, key: Any, start: str, finish: str, **details: Any) -> None:
        if finish == "released":
            self.keys.add(key)
        elif finish in ("waiting", "forgotten"):
            self.keys.discard(key)


def call(function: Callable[[Any, Any], Any], shared: Any, argument: Any) -> Any:
    """`function(shared, argument.value)`, which is asked to stop if its task is cancelled."""
    worker: Any = get_worker()
    key, cancelled = worker.get_current_task(), worker.plugins[Cancellations.name].keys
    with _ONE_AT_A_TIME, stopping_when(lambda: key in cancelled):
        check_stop()
        return function(shared, argument.value)
