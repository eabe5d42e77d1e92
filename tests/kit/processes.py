"""Run the command line in processes of its own, and wait on what they do."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tests.kit.forking import Forked

# Only a test that has failed waits this long.
PATIENCE = 300

# The fit says that it has begun, and then sits in one native call until its input is closed.
PAUSED = """
import os, imagereg
fit = imagereg.MassUnivariate.bind
def paused(*arguments):
    open(f"paused-{os.getpid()}", "w").close()
    os.read(0, 1)
    return fit(*arguments)
imagereg.MassUnivariate.bind = paused
"""

QUICK = """
[simulate]
design = "stcar_image_on_scalar"
n = 20
shape = [6, 6]
[model]
name = "mass-univariate"
formula = "image ~ exposure"
[fit]
num_samples = 20
"""

CHAINS = """
[simulate]
design = "stcar_scalar_on_image"
n = 40
shape = [6, 6]
[model]
name = "stcar"
formula = "outcome ~ image"
threshold = 0.3
scale = 0.3
correlation = 0.9
nugget = 0.01
[fit]
method = "gibbs"
num_chains = 2
num_samples = 20
num_warmup = 20
"""
ENDLESS = CHAINS.replace("num_warmup = 20", "num_warmup = 1000000000")


def job(text, name="job.toml"):
    Path(name).write_text(text)
    return name


@contextmanager
def started(*arguments, before="", env=None):
    """`imagereg ARGUMENTS`, after the Python code `before`. It is killed on leaving.

    With an `env` it is a new interpreter, since much of an environment is read at the start.
    """
    code = f"{before}\nimport sys, imagereg.cli\nsys.exit(imagereg.cli.main())"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    with (
        subprocess.Popen(command, text=True, env=env, **pipes) if env else Forked(code, *arguments)
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def paused(*arguments, before=""):
    """A command that has come as far as its mass-univariate fit. `finish` lets it go on."""
    with started(*arguments, before=before + PAUSED) as process:
        wait_until(Path(f"paused-{process.pid}").exists, process)
        yield process


def finish(process):
    """The exit code, and all that was printed."""
    printed, _ = process.communicate(timeout=PATIENCE)
    return process.poll(), printed


def completed(*arguments, **options):
    with started(*arguments, **options) as process:
        return finish(process)


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process is None or process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.02)


def sweeps_saved(folder):
    path = Path(folder, "checkpoint.npz")
    if not path.exists():
        return 0
    with np.load(path) as arrays:
        return int(arrays["done"])


def contents(folder):
    """Every file below a folder, hidden ones too."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
