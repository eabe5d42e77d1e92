"""Spread a pass over the images among this machine's cores, or a Dask client's workers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from imagereg.runtime.arrays import named_device
from imagereg.runtime.context import setting
from imagereg.runtime.messages import InputError
from imagereg.runtime.stopping import check_stop
from imagereg.runtime.tasks import Sealed

Output = TypeVar("Output")

# Each thread holds a slab of the images, and beyond these they wait for Python's lock.
_MOST_THREADS = 8

_client: ContextVar[Any] = ContextVar("client", default=None)
_is_spread: ContextVar[bool] = ContextVar("is_spread", default=False)


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, if there is one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install imagereg's cluster extra.") from error
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


def using_client(client: Any) -> AbstractContextManager[None]:
    """Send the passes inside this block to a Dask client's workers, unless it is None."""
    return setting(_client, client or _client.get())


def spread(
    work: Callable[[Any, Any], Output], shared: Any, tasks: Sequence[Any]
) -> Iterator[Output]:
    """`work(shared, task)` for each task, in order, so that sums round alike wherever they ran."""
    if (client := _client.get()) is not None:
        # As a task, and not scattered, it can be made again if the workers that hold it are lost.
        held = client.submit(getattr, Sealed(shared), "value", pure=False)
        futures = deque(client.submit(_alone, work, held, task, pure=False) for task in tasks)
        while futures:
            check_stop()
            yield futures.popleft().result()
    elif len(tasks) == 1 or _is_spread.get():
        yield from (work(shared, task) for task in tasks)
    else:
        yield from _in_threads(work, shared, tasks)


def in_order(futures: Iterator[Future[Output]], ahead: int) -> Iterator[Output]:
    """Each one's result. An iterator that submits them is kept `ahead` of it, and no further."""
    running = deque[Future[Output]]()
    for future in futures:
        running.append(future)
        if len(running) > ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def threads() -> int:
    """As many as BLAS has, which the user or the queueing system may have set."""
    pools = ThreadpoolController().select(user_api="blas").info()
    return min(max((pool["num_threads"] for pool in pools), default=1), _MOST_THREADS)


def _alone(work: Callable[[Any, Any], Output], shared: Any, task: Any) -> Output:
    """Run a task that spreads nothing further."""
    with setting(_is_spread, True):
        return work(shared, task)


def _in_threads(
    work: Callable[[Any, Any], Output], shared: Any, tasks: Sequence[Any]
) -> Iterator[Output]:
    number, device = threads(), named_device()

    def run(task: Any) -> Output:
        # JAX's settings belong to a thread, and are no part of its context.
        with jax.default_device(device):
            return _alone(work, shared, task)

    with (
        ThreadpoolController().limit(limits=1, user_api="blas"),
        ThreadPoolExecutor(number) as pool,
    ):
        yield from in_order((pool.submit(copy_context().run, run, task) for task in tasks), number)
