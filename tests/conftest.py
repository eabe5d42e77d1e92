import os
from pathlib import Path

# Two test workers share the cores, and thread pools on top of that only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The tests' time goes into compiling tiny problems, which this halves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder of real cohorts and reference cases."""
    folder = Path(os.environ.get("IMAGEREG_SHARED", ROOT.parent / "shared")).resolve()
    if not folder.is_dir():
        reason = f"{folder} is absent; set IMAGEREG_SHARED to the cohorts and reference cases"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture
def x64():
    """Compute in float64 outside `fit`."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of compiled programs in one process exhaust its memory maps."""
    yield
    jax.clear_caches()
