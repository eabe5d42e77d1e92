"""`imagereg run`."""

import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from imagereg.messages import InputError, listing
from imagereg.stopping import Interrupted, stop_requested
from imagereg.workflow.batch import plan, run_all, write_index
from imagereg.workflow.devices import on_device
from imagereg.workflow.jobs import read_job


def run(options: Namespace) -> int:
    job = read_job(options.job, options.out)
    if options.scheduler is None:
        on_device(options.device)
    with _connect(options.scheduler) as client:
        study = job.load()
        tasks = [
            task._replace(device=options.device, progress=client is None)
            for task in plan(job, study)
        ]
        if options.list:
            for number, task in enumerate(tasks):
                print(f"{number}\t{task.folder}")
            return 0
        if options.task is not None and not 0 <= options.task < len(tasks):
            raise InputError(f"--task counts from 0, and this job's last task is {len(tasks) - 1}.")
        chosen = tasks if options.task is None else [tasks[options.task]]
        try:
            with _stopping_on_sigterm(at_once=client is not None):
                failures = run_all(
                    chosen, study, options.overwrite, client, lambda line: print(line, flush=True)
                )
        except Interrupted:
            print("Stopped. Run the same command again to resume.", file=sys.stderr)
            return 128 + signal.SIGTERM
    write_index(tasks, job.out)
    if failures:
        raise InputError(f"{len(failures)} of {len(chosen)} tasks failed. {listing(failures, 3)}")
    print(f"Results are in {job.out}")
    return 0


@contextmanager
def _connect(address: str | None) -> Iterator[Any]:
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


@contextmanager
def _stopping_on_sigterm(at_once: bool) -> Iterator[None]:
    """Let the running fit write its checkpoint. On a cluster the workers keep theirs themselves."""

    def stop(*_: Any) -> None:
        if at_once:
            raise Interrupted
        stop_requested.set()

    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
        stop_requested.clear()
