"""Fit every model by each method on JAX's default device, and compare with float64 on the CPU.

    python -m benchmarks.device [MODEL ...]

The device's fits are in float32 and run in JAX, also where the device is a CPU. A second process,
which sees the CPU alone, makes the reference fits. The exit code is 1 if any pair disagrees.

Two fits agree if each map's means, and its sds, are within four errors of each other, in the
root mean square over locations. The error joins Monte Carlo error and rounding:

- for MCMC, the `mcse` of both fits;
- for another method, the change in the reference when its seed changes;
- for rounding, a twentieth of the posterior sd, as in the tests of float32 on a CPU.

A comparison so noisy that a result of zeros would pass counts as a disagreement.
"""

import argparse
import multiprocessing
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

import imagereg as ir
from benchmarks.common import print_table, quieten, timed
from imagereg import simulate

ERRORS_ALLOWED = 4
ROUNDING = 0.05
# No fit at a real size starts after this, so that the whole takes about eight minutes at most.
LAST_START_SECONDS = 360


class Case(NamedTuple):
    model: object
    simulation: Callable
    method: str
    lengths: tuple[int, int] | None = None  # of the warm-up and the draws, for MCMC

    @property
    def name(self):
        return type(self.model).__name__

    def labels(self):
        return {"Model": self.name, "Formula": self.model.formula, "Method": self.method}

    def fit(self, study, **options):
        if self.lengths:
            options |= dict(zip(("num_warmup", "num_samples"), self.lengths, strict=True))
        return self.model.fit(study, method=self.method, progress=False, **options)


def small_cases():
    disc = {"shape": (8, 8), "pattern": "disc"}
    scalar = partial(simulate.stcar_scalar_on_image, 120, **disc)
    image = partial(simulate.stcar_image_on_scalar, 60, noise_variance=1, **disc)
    for formula, simulation in (("outcome ~ image", scalar), ("image ~ exposure", image)):
        for method in ir.STCAR.methods:
            lengths = (200, 300) if method == "gibbs" else None
            yield Case(ir.STCAR(formula), simulation, method, lengths)

    scalar = partial(simulate.ping_scalar_on_image, 80, side=6, noise_sd=0.1)
    image = partial(simulate.stcar_image_on_scalar, 40, shape=(6, 6), noise_variance=1)
    for formula, simulation in (("outcome ~ image", scalar), ("image ~ exposure", image)):
        model = ir.PING(formula, components=2, max_iterations=500)
        yield Case(model, simulation, "gibbs", (100, 100))
        yield Case(model, simulation, "vi")

    latent = partial(simulate.sblf_latent, 30, side=8, predictors=4, active=2, factors=2)
    yield Case(ir.SBLF("outcome ~ image", factors=2, bandwidth=0.1), latent, "gibbs", (200, 300))

    square = partial(simulate.lasir_cube, 90, shape=(10, 10), sigma=0.3, groups=2, sites=3)
    model = ir.LASIR("image ~ x", controls="z", site="site", groups=2, restarts=4)
    yield Case(model, square, "sem")
    yield Case(model, square, "gibbs", (50, 200))

    mask = np.hypot(*(np.indices((24, 24)) - 11.5)) < 11.5
    brain = partial(simulate.splines_brain_slice, 30, mask=mask)
    for splines in (ir.BPST, ir.PCST):
        yield Case(splines("image ~ x1 + x2", triangles=12), brain, "bootstrap")


def large_cases():
    """The sizes of the papers' cohorts; for PING and the splines, of the papers' simulations."""
    brain = {"n": 1861, "shape": (36, 36, 37), "pattern": "blobs"}
    image = partial(simulate.stcar_image_on_scalar, **brain)
    yield Case(ir.STCAR("image ~ exposure", controls="control1 + control2"), image, "ep")
    yield Case(ir.STCAR("outcome ~ image"), partial(simulate.stcar_scalar_on_image, **brain), "ep")
    for splines in (ir.BPST, ir.PCST):
        yield Case(splines("image ~ x1 + x2"), simulate.splines_brain_slice, "bootstrap")
    radii = np.array([22.0, 26.0, 20.0])[:, None, None, None]
    mask = np.square((np.indices((45, 53, 41)) - radii) / radii).sum(axis=0) <= 1
    controls = " + ".join(f"z{number}" for number in range(1, 14))
    model = ir.LASIR("image ~ x", controls=controls, site="site", degree=14)
    yield Case(model, partial(simulate.lasir_brain, 2021, mask=mask, controls=13), "sem")
    yield Case(ir.PING("image ~ time"), simulate.ping_image_on_scalar, "vi")
    atlas = simulate.sblf_parcels(10).truth["atlas"].values
    yield Case(ir.SBLF("outcome ~ image", atlas=atlas), simulate.sblf_parcels, "gibbs")


def summarise(idata):
    """The maps' `mean` and `sd`, and for MCMC the Monte Carlo `error` of the mean."""
    maps = ir.maps(idata)[["mean", "sd"]].astype(float)
    maps["error"] = ir.diagnose(idata)["mcse"] if idata.attrs["draws_from"] == "MCMC" else 0.0
    return maps


def reference(case):
    """The summary of a fit in float64."""
    study = case.simulation().study
    maps = summarise(case.fit(study, dtype="float64"))
    if not case.lengths:
        maps["error"] = summarise(case.fit(study, dtype="float64", seed=1))["mean"] - maps["mean"]
    return maps


def compare(found, expected):
    """The largest gaps in units of the error, and the least change of scale that would show."""

    def norm(values):
        return np.sqrt((values**2).sum("location", skipna=False))

    found, expected = xr.align(found, expected, join="exact")
    error = norm(np.hypot(np.hypot(found["error"], expected["error"]), ROUNDING * expected["sd"]))
    gaps = {
        "Means": norm(found["mean"] - expected["mean"]),
        "Sds": abs(norm(found["sd"]) - norm(expected["sd"])),
    }
    row = {name: float((gap / error).max(skipna=False)) for name, gap in gaps.items()}
    seen = float((ERRORS_ALLOWED * error / norm(expected["mean"])).min())
    agrees = all(gap <= ERRORS_ALLOWED for gap in row.values()) and seen < 1
    return row | {"Would show": f"{seen:.1%}", "Agrees": "yes" if agrees else "NO"}


def check(case, expected):
    """A row of the table. `expected` is the future of the reference."""
    row = case.labels() | dict.fromkeys(("Seconds", "Means", "Sds", "Would show"), "")
    try:
        idata, row["Seconds"] = timed(case.fit, case.simulation().study, dtype="float32")
        return row | compare(summarise(idata), expected.result())
    except Exception:
        # One model's failure should not hide the others' results.
        traceback.print_exc()
        return row | {"Agrees": "NO"}


def time_large(case, began):
    row = case.labels() | {"Subjects": "", "Locations": "", "Seconds": "no time left"}
    if time.monotonic() - began > LAST_START_SECONDS:
        return row
    study = case.simulation().study
    size = {"Subjects": len(study), "Locations": study.domain.size}
    return row | size | {"Seconds": timed(case.fit, study)[1]}


def _use_cpu():
    jax.config.update("jax_platforms", "cpu")
    # These fits are so small that nearly all of a CPU's time would go into XLA's optimiser.
    jax.config.update("jax_disable_most_optimizations", True)
    quieten()


def main(arguments=None):
    began, cases = time.monotonic(), list(small_cases())
    names = list(dict.fromkeys(case.name.lower() for case in cases))
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("models", nargs="*", type=str.lower, help=f"of {', '.join(names)}; or all")
    chosen = parser.parse_args(arguments).models or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no model {min(unknown)!r}; choose from {', '.join(names)}")
    cases, rows = [case for case in cases if case.name.lower() in chosen], []

    quieten()
    device = jax.devices()[0]
    if device.platform == "cpu":
        _use_cpu()
    print(f"JAX {jax.__version__}: float32 on {device.device_kind}, against float64 on the CPU.")
    print(f"Means and Sds are gaps in errors, of which {ERRORS_ALLOWED} are allowed.")
    print("Seconds include compiling.\n")
    spawn = multiprocessing.get_context("spawn")
    # Naming the device keeps even these small fits in JAX.
    with ProcessPoolExecutor(1, spawn, _use_cpu) as pool, jax.default_device(device):
        futures = [pool.submit(reference, case) for case in cases]
        print_table(rows.append(row) or row for row in map(check, cases, futures))
    if device.platform == "gpu":
        print_table(time_large(c, began) for c in large_cases() if c.name.lower() in chosen)
    else:
        print("The papers' real sizes are timed only on a GPU.")
    failed = sum(row["Agrees"] != "yes" for row in rows)
    print(f"{len(rows) - failed} of {len(rows)} fits agree, in {time.monotonic() - began:.0f} s.")
    return int(failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
