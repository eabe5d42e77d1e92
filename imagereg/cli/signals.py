"""End a command within seconds of SIGTERM, having saved what can be saved."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from imagereg.runtime.stopping import has_unsaved_work, stop_requested
from imagereg.workflow.claims import release_all

STOPPED = 128 + signal.SIGTERM

_GRACE_SECONDS = 2.0
_TICKS = 20


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Ask the work to stop. If it neither does so nor has anything to save, end the process.

    Python runs no handler during a compilation or a long call into JAX or LAPACK, so a thread
    listens for the signal. Ending abruptly is safe, since no file is ever half written.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ended = threading.Event()
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(listener, ended), daemon=True)
    watcher.start()
    earlier_socket = signal.set_wakeup_fd(speaker.fileno())
    earlier_handler = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
        signal.set_wakeup_fd(earlier_socket)
        ended.set()
        speaker.shutdown(socket.SHUT_WR)
        watcher.join()
        speaker.close()
        listener.close()
        stop_requested.clear()


def say_stopped() -> int:
    """Tell the user, and give the exit code."""
    print("Stopped. Run the same command again to resume.", file=sys.stderr, flush=True)
    return STOPPED


def _watch(listener: socket.socket, ended: threading.Event) -> None:
    while signal.SIGTERM not in (numbers := listener.recv(64)):
        if not numbers:
            return
    stop_requested.set()
    idle = 0
    while not ended.wait(_GRACE_SECONDS / _TICKS):
        idle = 0 if has_unsaved_work() else idle + 1
        if idle == _TICKS:
            _end()


def _end() -> NoReturn:
    try:
        release_all()
        say_stopped()
    finally:
        os._exit(STOPPED)
