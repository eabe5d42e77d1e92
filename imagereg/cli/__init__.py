"""The command line. Nothing heavy is imported until a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from imagereg.cli.arguments import build_parser
from imagereg.runtime.messages import InputError
from imagereg.runtime.stopping import Interrupted


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Bad input exits with 2, and another failure that was foreseen with 1."""
    options = build_parser().parse_args(arguments)
    _configure()
    from imagereg.cli.signals import say_stopped, stopping_on_sigterm
    from imagereg.runtime.devices import using_device
    from imagereg.runtime.limits import spare_address_space
    from imagereg.runtime.resources import explaining_memory

    spare_address_space()
    # With a scheduler, the device is each worker's.
    device = None if options.scheduler else options.device
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            with explaining_memory(), stopping_on_sigterm(), using_device(device):
                return import_module(f"imagereg.cli.{options.command}").run(options) or 0
        except (InputError, OSError, FloatingPointError, MemoryError) as error:
            print(f"imagereg: error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except Interrupted:
            return say_stopped()
        except KeyboardInterrupt:
            return 130


def _configure() -> None:
    """Set what JAX and Matplotlib read when they are imported, unless the user already has."""
    from imagereg.runtime.cache import default_folder, remove_broken_entries

    if cache := os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", default_folder()):
        remove_broken_entries(Path(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("MPLBACKEND", "agg")


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
