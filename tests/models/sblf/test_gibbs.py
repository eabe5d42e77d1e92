"""The sweep against the NumPyro program, and the program against the model written densely."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import linalg, stats

import imagereg as ir
from imagereg.models.sblf import gibbs, selection
from imagereg.models.sblf.completion import expected_factors
from imagereg.models.sblf.draws import Variates
from imagereg.models.sblf.inputs import Parcel, Reduction
from imagereg.models.sblf.program import Moves, State, features, noise_variance, program
from imagereg.runtime.arrays import to_device
from imagereg.spatial.knots import basis_family
from tests.kit.samplers import assert_conditional, assert_geweke, joint_density

pytestmark = pytest.mark.usefixtures("x64")


@cache
def reduced(subjects, prior="learned"):
    rng, domain = np.random.default_rng(0), ir.Domain.grid(np.ones(9, bool))
    shapes = ((subjects, 9), (subjects, 3, 9), (subjects, 1))
    parcel = Parcel(*(3 + 2 * rng.normal(size=shape) for shape in shapes), domain)
    return parcel, Reduction(parcel, basis_family(domain, 3).at(0.1), prior)


def prior_state(key, data):
    # The beta and gamma priors have shape 1, and JAX's general samplers are slow to compile.
    key, other = jax.random.split(key)
    noise = jax.random.exponential(other, (3 + len(data.active),))
    given = {
        "share": jnp.exp(-noise[0]),
        "variances": data.rate / noise[1:3],
        "precision": noise[3:] / data.rate,
    }
    trace = handlers.trace(handlers.substitute(handlers.seed(program, key), given)).get_trace(data)
    state = State(**{k: trace[k]["value"].astype(float) for k in State._fields if k in trace})
    padded = ("loadings", "factors", "weights")
    return state._replace(**{name: getattr(state, name) * data.active for name in padded})


@cache
def case(subjects):
    """With 5 subjects there are as many features as rows, and with 8 fewer."""
    data = to_device(reduced(subjects)[1].data(2, 2)._replace(rate=1.0))
    rng = np.random.default_rng(1)
    normal = (rng.normal(size=shape) for shape in ((3, 2), (subjects - 1, 2), (4, 2)))
    rest = ([0.7, 1.9], [1.0, 0.0, 1.0], 0.4, [0.8, 1.3], [0.6, 0.3], [-1.4, 0.7, 0.5])
    state = to_device(State(*normal, *map(np.array, rest)))
    return data, state, partial(program, data)


def implied_normal(draw, shape):
    """The distribution of an affine function of standard normal noise."""
    zero = jnp.zeros(shape)
    mean, slope = jax.jit(lambda: (draw(zero), jax.jacfwd(draw)(zero)))()
    slope = slope.reshape(mean.size, -1)
    flat = dist.MultivariateNormal(mean.ravel(), slope @ slope.T)
    reshape = dist.transforms.ReshapeTransform(mean.shape, (mean.size,))
    return dist.TransformedDistribution(flat, reshape)


@jax.jit
def collapsed(state, data):
    design = features(state, data)
    value, root = selection.selection_density(state, data, design)
    return value, design, root, selection.factor_squares(state, design, root)


def weights_conditional(state, data):
    _, design, root, _ = collapsed(state, data)
    draw = partial(selection.draw_weights, state=state, design=design, root=root)
    return implied_normal(draw, state.weights.shape)


@pytest.mark.parametrize("name", ["loadings", "factors"])
def test_normal_blocks_match_the_program(name):
    data, state, model = case(5)
    draw = partial(getattr(gibbs, f"draw_{name}"), state=state, data=data)
    conditional = implied_normal(draw, getattr(state, name).shape)
    assert_conditional(model, gibbs.sites(state, data), name, conditional)


@pytest.mark.parametrize("subjects", [5, 8])
def test_weights_match_the_program(subjects):
    data, state, model = case(subjects)
    assert_conditional(model, gibbs.sites(state, data), "weights", weights_conditional(state, data))


def test_the_predictors_scales_match_the_program():
    data, state, model = case(5)
    conditional = implied_normal(lambda noise: gibbs.draw_predictor_scales(noise, state, data), 3)
    assert_conditional(model, gibbs.sites(state, data), "predictor_scales", conditional)


def test_a_broken_conditional_is_caught():
    data, state, model = case(5)
    wrong = weights_conditional(state._replace(precision=state.precision * 1.1), data)
    with pytest.raises(AssertionError, match="gap"):
        assert_conditional(model, gibbs.sites(state, data), "weights", wrong)


@pytest.mark.parametrize("subjects", [5, 8])
def test_selection_density_is_the_joint_over_what_it_integrates_out(subjects):
    data, state, model = case(subjects)
    gaps = []
    for included, scales in (([1, 0, 1], [1, 2]), ([0, 0, 0], [3, 0.1]), ([1, 1, 1], [0.2, 1])):
        moved = state._replace(included=jnp.array(included, float), scales=jnp.array(scales, float))
        value, design, _, squares = jax.device_get(collapsed(moved, data))
        dense = np.linalg.solve(np.eye(subjects - 1) + design @ design.T, state.factors)
        np.testing.assert_allclose(squares, state.factors.T @ dense)
        covariance = np.linalg.inv(np.eye(4) + design.T @ design)
        centred = state.weights - covariance @ design.T @ state.factors
        rest = sum(
            stats.multivariate_normal(cov=covariance / float(phi)).logpdf(column)
            for column, phi in zip(centred.T, state.precision, strict=True)
        )
        shape, rate = 1 + (subjects - 1) / 2, 1 + np.diag(squares) / 2
        rest += stats.gamma.logpdf(state.precision, shape, scale=1 / rate).sum()
        rest += stats.beta.logpdf(state.share, 1 + sum(included), 4 - sum(included))
        gaps.append(
            joint_density(model, gibbs.sites(moved, data)) + np.log(scales).sum() - rest - value
        )
    assert np.ptp(gaps) < 1e-8


def test_variance_density_matches_the_program():
    data, state, model = case(5)
    squares = np.square(data.outcome - state.factors @ state.loadings.T * data.singular).sum(0)
    gaps = [
        joint_density(model, gibbs.sites(state, data) | {"variances": variances})
        + np.log(variances).sum()
        - gibbs.variance_density(variances, squares, data)
        for variances in jnp.array([[0.5, 2.0], [1.5, 0.1], [3.0, 1.0]])
    ]
    assert np.ptp(gaps) < 1e-8


def test_variates_have_their_laws_and_are_used_once():
    def draw(key):
        variates = Variates(key, 17)
        return variates.normal(), variates.uniform(), variates.gamma(3), variates.beta(2, 5)

    drawn = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 4000))
    laws = stats.norm, stats.uniform, stats.gamma(2.5), stats.beta(2, 3)
    for values, law in zip(drawn, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(np.abs(drawn)), np.eye(4), atol=0.05)
    with pytest.raises((TypeError, ValueError)):
        Variates(jax.random.key(0), 18).normal(19)


def geweke(sweep):
    # Three factors, one more as padding, and an odd number of rows and of knots.
    data = to_device(
        reduced(4)[1].data(3, 4)._replace(rate=1.0, outside_count=4.0, moves=Moves(3, 1))
    )

    def draw_data(key, state):
        first, second = jax.random.split(key)
        noise = jax.random.normal(first, data.outcome.shape)
        outcome = state.factors @ state.loadings.T * data.singular
        return data._replace(
            outcome=outcome + noise * jnp.sqrt(noise_variance(state.variances, data)),
            outside_squares=state.variances[0] * jnp.square(jax.random.normal(second, (4,))).sum(),
        )

    def statistics(state, data):
        error = state.factors - features(state, data) @ state.weights
        residual = data.outcome - state.factors @ state.loadings.T * data.singular
        return gibbs.sites(state, data) | {
            "precision": state.precision[:3],
            "error": error.T @ error * state.precision,
            "gram": state.loadings.T @ state.loadings,
            "residual": residual / jnp.sqrt(noise_variance(state.variances, data)),
            "agreement": (state.share - 0.5) * (state.included.sum() - 1.5),
        }

    assert_geweke(
        partial(prior_state, data=data), draw_data, sweep, statistics, chains=2000, sweeps=5
    )


def test_geweke():
    geweke(gibbs.sweep)


def test_geweke_catches_a_broken_block():
    def sweep(key, state, data):
        noise = jax.random.normal(key, state.loadings.shape)
        return state._replace(loadings=gibbs.draw_loadings(0.8 * noise, state, data)), None

    with pytest.raises(AssertionError, match="z scores"):
        geweke(sweep)


@pytest.mark.parametrize("prior", ["learned", "pooled", "paper"])
def test_working_and_inferential_parameters_give_the_same_images(prior):
    parcel, reduction = reduced(8, prior)
    data, state = to_device(reduction.data(2, 2)), case(8)[1]
    recorded = {k: np.asarray(v)[None, None] for k, v in jax.jit(gibbs.record)(state, data).items()}
    draws = reduction.restore(recorded, 2)
    maps = reduction.basis @ draws["loadings"][0]
    inferential = expected_factors(draws, reduction.images, reduction.scalars)[0] @ maps.T

    working_maps = reduction.unit * reduction.directions @ (data.singular[:, None] * state.loadings)
    working = features(state, data) @ state.weights @ working_maps.T
    contrasts = np.eye(8)[1:] + np.eye(8)[0] / (np.sqrt(8) - 1)
    np.testing.assert_allclose(
        contrasts @ inferential, working, rtol=1e-4, atol=1e-5 * abs(working).max()
    )

    # The covariance of an image given the predictors, and with it the likelihood, is the same too.
    covariance = maps @ maps.T + draws["sigma"] ** 2 * np.eye(9)
    covariance += draws["sigma_basis"] ** 2 * reduction.basis @ reduction.basis.T
    rows = linalg.helmert(8) @ (parcel.outcome - inferential)
    dense = stats.multivariate_normal(cov=covariance / reduction.unit**2)
    scaled = data.singular[:, None] * state.loadings
    inside = scaled / state.precision @ scaled.T + np.diag(noise_variance(state.variances, data))
    residual = data.outcome - working @ reduction.directions / reduction.unit
    variance = float(state.variances[0])
    outside = data.outside_count * np.log(2 * np.pi * variance) + data.outside_squares / variance
    rotated = stats.multivariate_normal(cov=inside).logpdf(residual).sum() - outside / 2
    np.testing.assert_allclose(rotated, dense.logpdf(rows / reduction.unit).sum(), rtol=1e-4)
