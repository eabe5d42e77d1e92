"""`imagereg run`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from imagereg.runtime.messages import InputError, listing
from imagereg.workflow.batch import run_all
from imagereg.workflow.claims import claiming
from imagereg.workflow.jobs import read_job
from imagereg.workflow.planning import plan, sharing_key


def run(options: Namespace) -> None:
    job = read_job(options.job, options.out)
    if options.list:
        for number, task in enumerate(plan(job, job.load())):
            print(f"{number}\t{task.folder}")
        return
    key = None if options.task is None else sharing_key(job)
    with claiming(job.out, key=key) as claim, _connect(options.scheduler) as client:
        study = job.load()
        tasks = [
            task._replace(overwrite=options.overwrite, device=options.device, progress=not client)
            for task in plan(job, study)
        ]
        if options.task is not None and not 0 <= options.task < len(tasks):
            raise InputError(f"--task counts from 0, and this job's last task is {len(tasks) - 1}.")
        chosen = tasks if options.task is None else [tasks[options.task]]
        failures = run_all(tasks, chosen, study, claim, client, partial(print, flush=True))
    if failures:
        raise InputError(f"{len(failures)} of {len(chosen)} tasks failed. {listing(failures, 3)}")
    print(f"Results are in {job.out}")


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
