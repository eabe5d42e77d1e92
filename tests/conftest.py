import gc
import os
from importlib.metadata import version
from pathlib import Path

# Two test workers share the cores, and thread pools on top of that only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("NPROC", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# XLA's older code generator nearly halves the time of compiling. Later versions refuse the flag.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)

import jax
import pytest

from tests.kit.forking import server

ROOT = Path(__file__).parent.parent
# Linux allows a process 65,530 by default.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 30_000


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would walk all the imported modules."""
    gc.freeze()
    gc.set_threshold(50_000)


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
    if not _MAPS.exists() or _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def client(request):
    """A Dask cluster of two worker processes, on loopback. A parameter changes its options."""
    import dask
    from distributed import Client, LocalCluster

    method = {"distributed.worker.multiprocessing-method": server().get_start_method()}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options |= {"n_workers": 2} | getattr(request, "param", {})
    with (
        dask.config.set(method),
        LocalCluster(threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(autouse=True, scope="session")
def _compilation_cache(tmp_path_factory):
    """One cache for the run's workers and all that they start, and none in the user's home."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["XDG_CACHE_HOME"] = str(folder)
    for name, value in (
        ("jax_compilation_cache_dir", str(folder / "jax")),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ):
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    """A tiny problem's time all goes into compiling it, so most tests skip the optimiser."""
    quick = not any(map(request.node.get_closest_marker, ("optimised", "docs")))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))
    jax.config.update("jax_disable_most_optimizations", quick)
