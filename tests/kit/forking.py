"""Processes that are forked from a server, since a new one would spend seconds on imports."""

import multiprocessing
import os
import sys
from functools import cache
from multiprocessing import forkserver, util
from pathlib import Path
from unittest.mock import patch

import jax

_ROOT = Path(__file__).parents[2]


@cache
def server():
    """The `multiprocessing` context, with its server running."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.kit.preloaded"])
    with patch.dict(os.environ, PYTHONPATH=str(_ROOT), JAX_DISABLE_MOST_OPTIMIZATIONS="True"):
        forkserver.ensure_running()
    # Unless the server is waited for, `time` leaves out all that its children have spent.
    util.Finalize(None, forkserver._forkserver._stop, exitpriority=-1)
    return context


class Forked:
    """As `subprocess.Popen` of `python -c CODE ARGUMENTS`, with pipes for all its streams."""

    def __init__(self, code, *arguments):
        (given, self._input), (self._output, printed) = (server().Pipe(False) for _ in range(2))
        settings = dict(os.environ), jax.config.read("jax_disable_most_optimizations")
        self._process = server().Process(
            target=_run, args=(code, [*map(str, arguments)], given, printed, *settings)
        )
        with given, printed:
            self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._input.close()
        self._output.close()
        self._process.join()

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def communicate(self, timeout):
        self._input.close()
        chunks = []
        while not chunks or chunks[-1]:
            assert self._output.poll(timeout), b"".join(chunks)
            chunks.append(os.read(self._output.fileno(), 2**16))
        self._process.join(timeout)
        return b"".join(chunks).decode(), None


def _run(code, arguments, given, printed, environment, unoptimised):
    for pipe, stream in ((given, 0), (printed, 1), (printed, 2)):
        os.dup2(pipe.fileno(), stream)
    os.environ.clear()
    os.environ.update(environment)
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    sys.argv = ["-c", *arguments]
    exec(code, {"__name__": "__main__"})
