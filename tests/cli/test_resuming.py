"""Resuming on another kind of CPU, and from what the first release left."""

import io
import os
import platform
import shutil
import subprocess
import tarfile

import pytest

import imagereg as ir
from tests.conftest import ROOT
from tests.kit.processes import (
    CHAINS,
    ENDLESS,
    QUICK,
    completed,
    contents,
    finish,
    job,
    started,
    sweeps_saved,
    wait_until,
)

RELEASE = "5c94288"
# This design's images and outcome both come from matrix products.
COMPUTED = ENDLESS.replace("stcar_scalar_on_image", "ping_scalar_on_image").replace(
    "shape = [6, 6]", "side = 6"
)


def advance(*arguments, folder="job-results", **options):
    """Run an endless job until its checkpoint has moved on. Returns what it printed."""
    reached = sweeps_saved(folder)
    with started(*arguments, **options) as process:
        wait_until(lambda: sweeps_saved(folder) != reached, process)
        assert sweeps_saved(folder) > reached
        process.terminate()
        code, printed = finish(process)
    assert code == 143
    return printed


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The code after which a command is the first release's."""
    command = ["git", "-C", ROOT, "archive", RELEASE, "imagereg"]
    if (
        not shutil.which("git")
        or (found := subprocess.run(command, capture_output=True)).returncode
    ):
        pytest.skip("needs the repository's history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return f"""
import sys
sys.path.insert(0, {str(folder)!r})
for name in [name for name in sys.modules if name.split(".")[0] == "imagereg"]:
    del sys.modules[name]
import imagereg
assert imagereg.__file__.startswith(sys.path[0])
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names a kind of x86 CPU")
def test_a_simulated_job_resumes_on_another_kind_of_cpu(here, command):
    other = os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    advance("run", job(COMPUTED), env=other)
    assert "start again" not in advance("run", "job.toml")
    code, printed = command("run", job(COMPUTED.replace("side = 6", "side = 6\nseed = 1")))
    assert (code, "other data or options" in printed) == (2, True)


def test_the_releases_scalar_outcomes_resume(here, command, release):
    advance("run", job(ENDLESS), before=release)
    assert "start again" not in advance("run", "job.toml")

    net = CHAINS[: CHAINS.index("threshold")].replace('"stcar"', '"elastic-net"')
    assert completed("run", job(net, "net.toml"), before=release)[0] == 0
    code, printed = command("run", "net.toml")
    assert (code, "1 of 1 tasks are finished already" in printed) == (0, True)


def test_the_releases_image_outcomes_are_refused_with_the_reason(here, command, release):
    grid = job(QUICK + "[grid]\nseeds = [0, 1]")
    assert completed("run", grid, "--task", 0, before=release)[0] == 0
    before = contents("job-results")
    for part in ([], ["--task", 1]):
        code, printed = command("run", grid, *part)
        assert (code, "another version of imagereg" in printed) == (2, True)
    assert contents("job-results") == before
    assert ir.load("job-results/seed-0/fit.nc").attrs["model"] == "MassUnivariate"
    assert command("run", grid, "--overwrite")[0] == 0
