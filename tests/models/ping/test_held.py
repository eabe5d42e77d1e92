"""Held noise: the reduced program against the whole model, and the sweep against the program."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import linalg, stats

import imagereg as ir
from imagereg.models.ping import gibbs_held, held, inputs
from imagereg.models.ping.guide import Fitted
from imagereg.models.ping.held_inputs import HeldInputs
from imagereg.models.ping.spread import spread_for
from imagereg.models.ping.structure import Structure
from imagereg.runtime.arrays import to_device
from imagereg.simulate.simulation import smooth_noise
from imagereg.spatial.matern import restrict
from tests.kit.samplers import assert_geweke
from tests.models.ping.test_conditionals import assert_normal, many

pytestmark = pytest.mark.usefixtures("x64")

MODELS = {
    "scalars": ir.PING("y ~ x + w", controls="c", components=2, padding=0),
    "images": ir.PING("y ~ a + x", components=2, knots=3),
}


@cache
def built(name):
    """The inputs, and the sampler's data with a guide that is fitted to nothing."""
    rng, mask = np.random.default_rng(0), np.ones((2, 5), bool)
    mask[1, 1] = False
    domain, (x, w, c, size) = ir.Domain.grid(mask), rng.normal(size=(4, 12))
    y = smooth_noise(rng, 12, domain, 0.7) * np.geomspace(0.3, 9, 9) + 2 * size[:, None]
    images = {"y": y, "a": rng.normal(size=y.shape)}
    model = MODELS[name]
    study = ir.Study(images, {"x": x, "w": x + w, "c": c + x}, domain)
    problem = model._problem(study)
    regression, standard = problem.regression, problem.images
    # The summary has no rows, so the tests take theirs from the study.
    unit = standard.units.outcome * standard.units.unevenness
    standard = standard._replace(outcome=(y - standard.adjusters @ standard.adjusters.T @ y) / unit)
    own = HeldInputs.of(regression, standard, uneven_noise=True, dense=True)
    if name == "scalars":
        # With one scale for each location, eight neighbours make the sparse root exact.
        local = own.noise.local
        local = local._replace(scales=local.scales[:, -1][local.whitener.neighbours])
        noise = own.noise._replace(local=local._replace(whitener=local.plus_white(1e-30)))
        covariances = {"of_subject": noise.covariance(), "of_row": noise.covariance(0.25)}
        own = replace(own, noise=noise, white=0.25, **covariances)
    prior = inputs.image_prior(regression, model._form(regression).for_held_noise(domain))
    data, form = to_device((own.data(prior, 2), Structure(spread_for(prior.space), np.ones(2))))
    guess = jnp.full((2, 2, prior.space.size), 0.1)
    factors = jax.jit(form.first, static_argnums=1)(
        data.prior, 2, jnp.zeros((2, 3)), guess, jnp.zeros(0)
    )
    scales = jax.tree.map(lambda s: 0.1 * rng.normal(size=s.shape), factors.widths.scales)
    factors = factors._replace(
        log_sd=0 * factors.log_sd - 1,
        widths=factors.widths._replace(scales=scales),
        twist=rng.normal(size=(2, 2, 2)),
    )
    return own, to_device(gibbs_held.Data(data, form, factors, 1e-3, 100))


def noise_covariance(own):
    """Of one image, in units of the noise: the local remainder, and the broad part."""
    root, broad = own.noise.local.whitener.matrix().toarray(), own.noise.directions
    return np.linalg.inv(root.T @ root) + broad.T * own.noise.variances @ broad


@pytest.mark.parametrize("name", MODELS)
def test_the_reduced_likelihood_is_that_of_all_the_images(name):
    own, data = built(name)[0], built(name)[1].held
    each = noise_covariance(own)
    images, noise = own.images, np.kron(np.eye(12), each)
    design = np.hstack([np.vstack([np.diag(row * np.ones(9)) for row in t]) for t in images.terms])
    dense = np.zeros((18, 18))
    if name == "scalars":
        patterns, errors = own.noise.factors.patterns, np.diag(own._unscaled())
        parts = zip(errors, own.covariances, strict=True)
        dense = linalg.block_diag(*(e * patterns.T @ own @ patterns for e, own in parts))
        dense += np.kron(own._unscaled(), 0.2 * each + 1.2 * own.white * np.eye(9))
    total, gaps = noise + design @ dense @ design.T, []
    for fields in np.random.default_rng(1).normal(size=(3, 2, data.prior.space.size)):
        maps = np.asarray(data.units.gain * restrict(data.prior.space, fields)).ravel()
        left = images.outcome.ravel() - design @ maps
        gaps.append(stats.multivariate_normal(cov=total).logpdf(left) - data.log_likelihood(fields))
    assert np.ptp(gaps) < 1e-5

    # The dense part given the PING maps, which is affine in its normals.
    data = data._replace(examples=np.linalg.cholesky(each).T)
    zero = {name: jnp.zeros(shape) for name, shape in data.normal_shapes().items()}
    zero, unravel = jax.flatten_util.ravel_pytree(zero)

    def whole(normals):
        coef = held.complete(data, jnp.zeros((2, 3)), fields, unravel(normals))[0]["coef"][1:]
        return (coef / data.units.coef[:, None] / data.units.unevenness).ravel()

    gain, root = np.linalg.solve(total, design @ dense).T, jax.jit(jax.jacfwd(whole))(zero)
    np.testing.assert_allclose(jax.jit(whole)(zero), maps + gain @ left, atol=1e-6)
    np.testing.assert_allclose(root @ root.T, dense - gain @ design @ dense, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_each_subjects_density_is_that_of_their_image_in_the_users_units(name):
    own, data = built(name)
    state = jax.jit(gibbs_held.init)(jax.random.key(0), data)
    values, densities = jax.jit(held.complete)(data.held, state.scores, state.fields, state.normals)
    regression, coef = own.regression, np.asarray(values["coef"])
    scalars = len(regression.design.names)
    mean = regression.design.values @ coef[:scalars] + np.sum(
        regression.predictors * coef[scalars:], axis=1
    )
    if "control_coef" in values:
        mean += regression.controls.values @ values["control_coef"]
    unit = own.images.units.outcome * own.images.units.unevenness
    law = stats.multivariate_normal(cov=noise_covariance(own) * np.outer(unit, unit))
    np.testing.assert_allclose(densities, law.logpdf(regression.outcome - mean), rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_a_component_is_drawn_from_the_programs_conditional(name):
    data = built(name)[1]
    state = jax.jit(gibbs_held.init)(jax.random.key(0), data)
    sites, size = gibbs_held.sites(state, data), state.white[:, 0].size

    def density(vector):
        white = state.white.at[:, 0].set(vector.reshape(2, -1))
        return log_density(partial(held.program, data.held), (), {}, sites | {"white": white})[0]

    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(density)))(jnp.eye(size + 1)[:, 1:]))
    covariance = np.linalg.inv(slopes[0] - slopes[1:])
    draws = many(lambda key: gibbs_held.draw_component(key, state, data)[0].white[:, 0].ravel())
    assert_normal(draws, covariance @ slopes[0], covariance)


@pytest.mark.parametrize("name", MODELS)
def test_the_guides_volume_is_its_jacobian_and_it_can_be_undone(name):
    data = built(name)[1]
    normals = gibbs_held.Normals.draw(jax.random.key(0), data.factors)
    vector, unravel = jax.flatten_util.ravel_pytree(normals)

    def image(vector):
        draw = data.fitted.transform(unravel(vector))
        return jnp.append(draw.scores, draw.white), draw

    jacobian, draw = jax.jit(jax.jacfwd(image, has_aux=True))(vector)
    np.testing.assert_allclose(draw.log_volume, np.linalg.slogdet(jacobian)[1], rtol=1e-6)
    undone = jax.jit(data.structure.undo)(data.held.prior, data.factors, draw.scores, draw.white)
    np.testing.assert_allclose(np.append(*undone[:2]), vector, atol=1e-6)


def test_the_loop_for_large_images_gives_the_batchs_draw(monkeypatch):
    data = built("scalars")[1]
    normals = gibbs_held.Normals.draw(jax.random.key(0), data.factors)
    batched = jax.jit(lambda fit: fit.transform(normals))(data.fitted)
    monkeypatch.setattr("imagereg.models.ping.structure._LARGEST_BATCHED", 0)
    looped = jax.jit(lambda fit: fit.transform(normals))(data.fitted)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-10), looped, batched)


def check_sweep():
    data = built("scalars")[1]
    # Weak data, so that a few sweeps carry the state across its prior.
    data = data._replace(held=data.held._replace(design=0.2 * data.held.design))
    start = jax.jit(gibbs_held.init)(jax.random.key(0), data)._replace(step_size=jnp.array(0.1))
    whiten = jax.jit(jax.jacfwd(data.held.whitening.apply))(data.held.rows).reshape(18, 18)
    colour = np.linalg.inv(whiten)

    def draw_state(key):
        keys = jax.random.split(key)
        scores = jax.random.normal(keys[0], start.scores.shape)
        white = jax.random.normal(keys[1], start.white.shape)
        fields = jax.vmap(data.held.prior.field)(scores, white)
        return start._replace(scores=scores, white=white, fields=fields)

    def draw_data(key, state):
        errors = colour @ jax.random.normal(key, (18,))
        return data.held._replace(rows=data.held.signal(state.fields) + errors.reshape(2, 9)).rows

    def statistics(state, rows):
        misfit = data.held.whitening.apply(rows - data.held.signal(state.fields))
        white = (state.white**2).sum(axis=2)
        return {"scores": state.scores, "fields": state.fields, "white": white, "misfit": misfit}

    def sweep(key, state, rows):
        return gibbs_held.sweep(key, state, data._replace(held=data.held._replace(rows=rows)))

    assert_geweke(draw_state, draw_data, sweep, statistics, chains=1000, sweeps=4)


def test_the_sweep_keeps_the_joint_distribution():
    check_sweep()


def test_a_missing_volume_is_caught(monkeypatch):
    right = Fitted.log_weight
    monkeypatch.setattr(
        Fitted, "log_weight", lambda fit, at: right(fit, at) - fit.transform(at).log_volume
    )
    with pytest.raises(AssertionError, match="z scores"):
        check_sweep()
