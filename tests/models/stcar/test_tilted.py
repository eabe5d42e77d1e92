"""The three-part mixture and the CAR prior, against quadrature and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import imagereg as ir
from imagereg.components.conjugate import draw_polya_gamma
from imagereg.components.truncated import interval_quantile, mills_ratio
from imagereg.models.stcar.gibbs import colour_blocks
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.program import CAR, Prior
from imagereg.models.stcar.scalar_on_image.joint_draws import sample_under_cavity
from imagereg.models.stcar.tilted import (
    Gaussian,
    Quantiles,
    Tilted,
    TiltedMixture,
    tilted_moments,
)
from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision
from imagereg.spatial.graph import colour, neighbour_weights
from imagereg.spatial.neighbours import build_graph

# b, v, m, v₀, ν: ordinary, then with message and prior far apart in every way.
SITES = np.array(
    [
        [0.3, 0.2, 0.1, 0.5, 0.4],
        [-0.5, 0.01, 0.7, 0.1, 1],
        [30, 1, 0, 0.01, 2],
        [0, 1e-4, 9, 0.04, 1],
        [-40, 1, 9, 0.04, 1],
        [0, 1, 0, 1e-4, 3],
        [2, 0.5, -1, 2, 1e-3],
    ]
)


def quadrature(b, v, m, v0, nu):
    grid = np.linspace(-12, 12, 2_400_001) + 5e-6
    effect = grid - np.clip(grid, -nu, nu)
    log_density = stats.norm.logpdf(b, effect, v**0.5) + stats.norm.logpdf(grid, m, v0**0.5)
    return grid, effect, special.softmax(log_density), special.logsumexp(log_density) + np.log(1e-5)


def as_site():
    b, v, m, v0, nu = jnp.array(SITES.T.tolist())
    return Tilted(Gaussian(b, v), Gaussian(m, v0), nu)


@pytest.mark.parametrize("double", [True, False])
def test_moments_and_draws_match_quadrature_far_into_the_tails(double):
    with jax.enable_x64(double):
        moments = jax.device_get(jax.jit(tilted_moments)(as_site()))
        draws = np.asarray(
            jax.jit(lambda s: TiltedMixture(s).sample(jax.random.key(0), (20_000,)))(as_site())
        )
    tolerance = 1e-5 if double else 5e-3
    for k, tilted in enumerate(SITES):
        grid, effect, weights, log_evidence = quadrature(*tilted)
        for values, found in ((grid, moments.field), (effect, moments.effect)):
            mean = weights @ values
            assert found.mean[k] == pytest.approx(mean, rel=tolerance, abs=tolerance / 10)
            assert found.variance[k] == pytest.approx(
                weights @ (values - mean) ** 2, rel=30 * tolerance, abs=1e-9
            )
        assert moments.inclusion[k] == pytest.approx(weights @ (effect != 0), abs=tolerance)
        assert moments.log_evidence[k] == pytest.approx(log_evidence, abs=tolerance)
        assert (
            stats.kstest(np.interp(draws[:, k], grid, np.cumsum(weights)), "uniform").pvalue > 1e-4
        )


def test_car_density_and_draws_match_dense_algebra(x64):
    weights = neighbour_weights(ir.Domain.grid([[1, 1, 0, 1], [1, 1, 0, 0], [0, 1, 1, 0]]))
    graph = build_graph(weights)
    dense = weights.toarray() * graph.weights.max() / weights.max()
    covariance = 0.7**2 * np.linalg.inv(np.diag(graph.degree) - 0.9 * dense)
    prior = CAR(to_device(graph), jnp.array([[0.7]]), jnp.array([[0.9]]))
    draws = prior.sample(jax.random.key(0), (50_000,))
    np.testing.assert_allclose(np.cov(draws[:, 0].T), covariance, atol=0.03 * covariance.max())
    exact = stats.multivariate_normal(cov=covariance).logpdf(draws[:5, 0])
    assert np.ptp(prior.log_prob(draws[:5]) - exact) < 1e-9


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-13), (False, 1e-6)])
def test_mills_ratio_matches_scipy(double, tolerance):
    x = np.r_[np.linspace(0, 30, 500), np.logspace(1, 8, 50)]
    with jax.enable_x64(double):
        ratio = np.asarray(jax.jit(mills_ratio)(x))
    np.testing.assert_allclose(ratio, special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5, tolerance)


def test_polya_gamma_has_its_laplace_transform(x64):
    tilt = np.array([0, 1.5, -8])
    draws = draw_polya_gamma(jax.random.key(0), jnp.tile(tilt, (40_000, 1)))
    exact = np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + 3 / 2))
    np.testing.assert_allclose(np.exp(-3 * draws).mean(axis=0), exact, atol=0.004)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_effect_quantiles_have_the_mixtures_moments(dtype):
    messages = Gaussian(np.array([0.0, 2.5, -3, 40, 0]), np.array([1, 1, 0.3, 1, 1e-4]))
    prior = Gaussian(np.array([0, 0.5, -1, 0, 30]), np.array([1, 2, 0.5, 1, 1.0]))
    with precision(dtype):
        tilted, levels = to_device((Tilted(messages, prior, 1.0), (np.arange(10**5) + 0.5) / 10**5))
        values = np.asarray(Quantiles.of(tilted).at(levels[:, None]), float)
        mean, variance = tilted_moments(tilted).effect
    assert np.diff(values, axis=0).min() > -1e-4
    np.testing.assert_allclose(values.mean(axis=0), mean, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(values.var(axis=0), variance, rtol=5e-3)


@pytest.mark.parametrize(
    "low, high",
    [(-1, 0.5), (-np.inf, 3), (-np.inf, -10.9), (-np.inf, -11.1), (-12.2, -12), (-99, -40)],
)
def test_an_intervals_quantiles_are_scipys(low, high, x64):
    levels, exact = np.array([1e-6, 0.01, 0.3, 0.9, 0.9999]), stats.truncnorm(low, high)
    own = interval_quantile(levels, np.full(5, float(low)), np.full(5, float(high)))
    np.testing.assert_allclose(exact.cdf(own), levels, rtol=3e-4, atol=1e-6)


def test_reflected_chains_draw_the_prior_times_the_cavities():
    weights = neighbour_weights(ir.Domain.grid(np.ones(3, bool)))
    graph, hyper = build_graph(weights), Hyper(*np.reshape([0.6, 0.5, 0.9, 0.0], (4, 1, 1)))
    cavity = Gaussian(np.array([[1.0, -0.2, 0.4]]), np.array([[0.2, 2.0, 0.5]]))
    prior = Prior(graph, hyper, colour_blocks(colour(weights)), np.zeros((1, 3)))
    draws = np.empty((20_000, 1, 3), np.float32)
    sample_under_cavity(prior, cavity, draws, np.random.default_rng(0))

    field = np.stack(np.meshgrid(*3 * [np.linspace(-5, 5, 81)]), axis=-1).reshape(-1, 3)
    effect = field - field.clip(-0.6, 0.6)
    inverse = (np.diag(graph.degree) - 0.9 * weights.toarray() / weights.max()) / 0.5**2
    misfit = ((effect - cavity.mean) ** 2 / cavity.variance).sum(axis=1)
    chance = special.softmax(-(np.vecdot(field @ inverse, field) + misfit) / 2)
    covariance = np.cov(effect.T, aweights=chance, bias=True)
    np.testing.assert_allclose(draws[:, 0].mean(axis=0), chance @ effect, atol=0.015)
    np.testing.assert_allclose(np.cov(draws[:, 0].T), covariance, atol=0.04 * covariance.max())
