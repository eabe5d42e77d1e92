"""The command line. Nothing heavy is imported until a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from imagereg.cli.signals import stopping_on_signals


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Bad input exits with 2, and another failure that was foreseen with 1."""
    return stopping_on_signals(lambda: _run(arguments))


def _run(arguments: Sequence[str] | None) -> int:
    from imagereg.cli.arguments import build_parser

    options = build_parser().parse_args(arguments)
    _configure()
    from imagereg.runtime.devices import using_device
    from imagereg.runtime.limits import spare_address_space
    from imagereg.runtime.messages import InputError
    from imagereg.runtime.resources import explaining_memory
    from imagereg.runtime.stopping import check_stop

    spare_address_space()
    # With a scheduler, the device is each worker's.
    device = None if options.scheduler and options.command == "run" else options.device
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        # A cache that cannot be written, such as a container's, is still worth reading.
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        try:
            with explaining_memory(), using_device(device):
                command = import_module(f"imagereg.cli.{options.command}")
                check_stop()
                command.run(options)
                return 0
        except (InputError, OSError, FloatingPointError, MemoryError) as error:
            print(f"imagereg: error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1


def _configure() -> None:
    """Set what JAX and Matplotlib read when they are imported, unless the user already has."""
    from pathlib import Path

    from imagereg.runtime.cache import default_folder, remove_broken_entries

    if cache := os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", default_folder()):
        remove_broken_entries(Path(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("MPLBACKEND", "agg")


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
