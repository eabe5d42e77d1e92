"""A small domain is fitted in NumPy and a large one on the device, by the same functions."""

import jax
import numpy as np
import pytest

import imagereg as ir
from imagereg.inference.adjustments import plateau_stack
from imagereg.models.stcar import draws, tuning
from imagereg.models.stcar.scalar_on_image import joint_draws
from imagereg.results.container import group, json_attr
from imagereg.runtime import arrays
from imagereg.runtime.arrays import to_device
from imagereg.spatial import products
from imagereg.spatial.graph import neighbour_weights
from imagereg.spatial.stencil import stencil_of
from tests.kit.compilation import assert_lowers_for_cuda, compilations

QUIET = {"progress": False, "num_samples": 3000}
SHAPE = {"shape": (8, 8), "pattern": "disc"}
GIVEN = {"threshold": 0.5, "scale": 0.3, "correlation": 0.9, "nugget": 0.02}
CASES = {
    "scalar": (ir.STCAR("outcome ~ image"), {}),
    "binary": (ir.STCAR("outcome ~ image", family="bernoulli", dense=False), {"binary": True}),
    "image": (ir.STCAR("image ~ exposure + control1"), None),
    "adaptive": (
        ir.STCAR("image ~ exposure + control1", dense=False, adaptive=True, **GIVEN),
        None,
    ),
}


def study_of(options):
    if options is None:
        return ir.simulate.stcar_image_on_scalar(60, noise_variance=1, **SHAPE).study
    return ir.simulate.stcar_scalar_on_image(120, **SHAPE, **options).study


def watch(monkeypatch, module, name, calls):
    function = getattr(module, name)

    def watched(*arguments):
        calls[function] = arguments
        return function(*arguments)

    monkeypatch.setattr(module, name, watched)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_device_gives_the_hosts_fit(name, monkeypatch):
    model, study, calls = CASES[name][0], study_of(CASES[name][1]), {}
    with compilations() as compiled:
        host = model.fit(study, **QUIET)
    assert not compiled

    monkeypatch.setattr(arrays, "_MANY_LOCATIONS", study.domain.size)
    steps = {
        tuning: "score",
        joint_draws: "advance",
        draws: "draw_batch",
        plateau_stack: "fit_plateaus",
    }
    for module, step in steps.items():
        watch(monkeypatch, module, step, calls)
    device = model.fit(study, **QUIET)
    own, other = ir.maps(host), ir.maps(device)
    assert (abs(own["mean"] - other["mean"]) < 0.02 * own["sd"].mean("location")).all()
    np.testing.assert_allclose((other["sd"] / own["sd"]).mean("location"), 1, atol=0.05)
    for key in ("threshold", "scale", "correlation", "nugget"):
        tuned = [json_attr(idata, "details")[key] for idata in (host, device)]
        assert tuned[0] == pytest.approx(tuned[1], rel=1e-4)

    with compilations() as compiled:
        model.fit(study, seed=1, **QUIET)
    assert not compiled
    assert len(calls) == 2 + (name == "image")
    for step, arguments in calls.items():
        assert_lowers_for_cuda(step, *to_device(arguments))


@pytest.mark.parametrize("name", ["scalar", "image"])
def test_many_draws_are_kept_in_single_precision(name, monkeypatch):
    model, study = CASES[name][0], study_of(CASES[name][1])
    double = group(model.fit(study, **QUIET), "posterior")["coef"]
    monkeypatch.setattr("imagereg.inference.settings._FEW_ENTRIES", 0)
    single = group(model.fit(study, **QUIET), "posterior")["coef"]
    assert (double.dtype, single.dtype) == (np.float64, np.float32)
    assert (abs(single - double) < 1e-4 * double.std("draw") + 1e-6 * abs(double)).all()


@pytest.mark.parametrize("batch", [(), (3,), (2, 5)])
def test_batched_products_are_numpys(batch):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((7, 600), np.float32)
    for product, matrix in ((products.project, images.T), (products.back_project, images)):
        values = rng.standard_normal((*batch, len(matrix)), np.float32)
        for _ in batch:
            product = jax.vmap(product, (None, 0))
        np.testing.assert_allclose(jax.jit(product)(images, values), values @ matrix, atol=2e-4)
        assert_lowers_for_cuda(product, images, values)


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_products_of_no_rows_are_empty(place):
    images = place(np.ones((7, 600), np.float32))
    assert products.project(images, np.ones((0, 600), np.float32)).shape == (0, 7)
    assert products.back_project(images, np.ones((0, 7), np.float32)).shape == (0, 600)


@pytest.mark.parametrize("shape", [(30,), (2, 9), (7, 1, 6), (5, 6, 7)])
def test_a_stencil_is_its_sparse_matrix(shape, monkeypatch):
    monkeypatch.setattr(arrays, "_MANY_LOCATIONS", 0)
    rng, affine = np.random.default_rng(0), np.diag([1, 1.5, 2.2, 1])
    affine[0, 1] = 0.3
    mask = np.pad(rng.random(shape) < 0.8, (2, 1))
    domain = ir.Domain.grid(mask, affine if mask.ndim == 3 else None)
    weights, values = neighbour_weights(domain), rng.normal(size=domain.size)
    product = jax.jit(lambda stencil, values: stencil @ values)
    np.testing.assert_allclose(
        product(stencil_of(weights, domain), values), weights @ values, atol=1e-5
    )
