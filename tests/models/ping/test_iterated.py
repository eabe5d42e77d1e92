"""The conjugate gradients of many subjects, against dense algebra."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

import imagereg as ir
from imagereg.inference.conjugate_gradients import iterate
from imagereg.models.ping import collapsed, iterated
from imagereg.models.ping.structure import Draw
from imagereg.results.container import group
from imagereg.runtime.arrays import to_device
from imagereg.simulate.ping import ping_scalar_on_image

pytestmark = pytest.mark.filterwarnings("ignore::imagereg.ImageregWarning")

VI = {"method": "vi", "progress": False}
SUBJECTS, TOLERANCE = 40, 0.03


@pytest.fixture(autouse=True)
def _few_subjects_are_many(monkeypatch):
    monkeypatch.setattr(iterated, "MANY", 0)


@cache
def study():
    own, other = (ping_scalar_on_image(SUBJECTS, side=6, seed=seed).study for seed in (0, 1))
    table = {"outcome": own.table["outcome"].to_numpy(), "age": np.arange(SUBJECTS) % 7}
    return ir.Study({"a": own.images["image"], "b": other.images["image"]}, table, own.domain)


def case(path="spectral", noise_score=-1.0, limit=500):
    """Two images and a scalar term, with a draw whose other components are uneven."""
    data = ir.PING("outcome ~ a + b + age", path=path)._problem(study())._data
    data = to_device(data._replace(solver=iterated.solver_for(data, TOLERANCE, limit)))
    rng = np.random.default_rng(0)
    root = jax.vmap(partial(data.prior.root, components=1))(rng.normal(size=(2, 3)) / 3)
    product = jnp.asarray(rng.normal(size=(2, data.prior.space.size)))
    return data, Draw(None, None, jnp.array([noise_score]), root, product, None)


def dense_design(data, draw):
    space = data.prior.space
    waves = [space.colour(root, jnp.eye(space.rank)) for root in draw.root]
    parts = zip(data.images, draw.product, waves, strict=True)
    design = np.hstack([images * product @ own.T for images, product, own in parts])
    return design / data.noise_sd(draw.noise[0])


def test_a_solves_path_gives_a_function_of_the_whitened_matrix(x64):
    rng = np.random.default_rng(0)
    root, target, scales = rng.normal(size=(12, 12)), rng.normal(size=12), rng.uniform(1, 2, 12)
    matrix = np.eye(12) + root @ root.T
    solution, path = iterate(
        partial(jnp.dot, matrix), partial(jnp.multiply, scales**2), jnp.asarray(target), 1e-20, 50
    )
    values, vectors = np.linalg.eigh(scales[:, None] * matrix * scales)
    np.testing.assert_allclose(matrix @ solution, target, atol=1e-9)
    expected = (scales * target @ vectors) ** 2 @ np.log(values)
    np.testing.assert_allclose(path.quadrature(jnp.log), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("path", "noise_score"), [("spectral", -1.0), ("spectral", -4.0), ("dense", -1.0)]
)
def test_a_draw_is_within_the_tolerance_of_the_exact_one(path, noise_score, x64):
    """In the posterior's own metric, and also where the noise is 0.0006 of the outcome."""
    data, draw = case(path, noise_score)
    design, rng = dense_design(data, draw), np.random.default_rng(1)
    normals, noise = rng.normal(size=design.shape[1]), rng.normal(size=SUBJECTS)
    white, failed = jax.jit(iterated.first_components)(data, draw, normals.reshape(2, -1), noise)
    precision = np.eye(len(normals)) + design.T @ design
    target = data.outcome / data.noise_sd(draw.noise[0]) - noise
    error = white.ravel() - np.linalg.solve(precision, target @ design + normals)
    assert not failed
    assert error @ precision @ error < TOLERANCE**2


def test_the_evidence_and_its_gradient_are_the_exact_ones_on_average(x64):
    data, draw = case()

    def slope(function, *arguments):
        value, gradient = jax.value_and_grad(partial(function, data))(draw, *arguments)
        return jnp.concatenate([value[None], *map(jnp.ravel, jax.tree.leaves(gradient))])

    exact = jax.jit(lambda: slope(lambda *given: collapsed.collapse(*given)[0]))()
    keys = jax.random.split(jax.random.key(1), 400)
    probed = jax.jit(lambda: jax.lax.map(partial(slope, collapsed.probed_evidence), keys))()
    error = probed.std(axis=0) / 20
    assert 0.01 < error[0] < 0.5
    # Solves that stop at the tolerance leave a bias of a few parts in a thousand.
    gap = abs(probed.mean(axis=0) - exact)
    assert gap[0] < 3 * error[0]
    assert (gap <= 4.5 * error + 0.005 * abs(exact)).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_fit_is_that_of_the_gram_matrix(dtype, monkeypatch):
    """One component has one optimum to compare."""
    model = ir.PING("outcome ~ a + b + age", components=1)
    ours = model.fit(study(), dtype=dtype, **VI)
    monkeypatch.setattr(iterated, "MANY", np.inf)
    direct = model.fit(study(), **VI)
    maps, expected = ir.maps(ours), ir.maps(direct)
    assert ours.attrs["converged"]
    assert not group(ours, "sample_stats")["solver_failures"].any()
    assert set(group(ours, "posterior")) == set(group(direct, "posterior"))
    assert (abs(maps["mean"] - expected["mean"]) < 0.25 * expected["sd"]).all()
    np.testing.assert_allclose(maps["sd"].mean(), expected["sd"].mean(), rtol=0.05)
    bounds = (float(group(idata, "sample_stats")["elbo"][-1]) for idata in (ours, direct))
    np.testing.assert_allclose(*bounds, atol=1)


def test_solves_that_fall_short_are_warned_of():
    model = replace(ir.PING("outcome ~ a + b + age", components=1), max_iterations=1)
    with pytest.warns(ir.ImageregWarning, match="solves did not converge"):
        assert not model.fit(study(), **VI).attrs["converged"]


@pytest.mark.slow
def test_the_guide_keeps_its_density(x64):
    guide = ir.PING("outcome ~ a + b + age", components=1).guide(study())
    site = jax.jit(lambda: handlers.trace(handlers.seed(guide, 0)).get_trace()["white"]["fn"])()
    assert np.isfinite(site.log_density)
