"""The prior by itself, in a user's own program."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS, Predictive
from scipy import stats

import imagereg as ir
from imagereg.models.ping.prior import choose_path
from tests.kit.samplers import run_numpyro

LINE = ir.Domain.grid(np.ones(4, bool))


def prior_draws(components, path):
    def program():
        options = {"scale": 2.0, "range": 6.0, "smoothness": 0.5, "path": path}
        ir.PING.prior("beta", LINE, components=components, **options)

    predictive = Predictive(program, num_samples=400_000, parallel=True, return_sites=["beta"])
    return np.asarray(jax.jit(predictive)(jax.random.key(0))["beta"], float)


@pytest.mark.parametrize("path", ["dense", "spectral", "low-rank"])
def test_kurtosis_and_covariance(path):
    kernel = np.cov(prior_draws(1, path).T) / 4
    if path == "dense":
        distance = np.abs(np.subtract.outer(range(4), range(4)))
        np.testing.assert_allclose(kernel, np.exp(-3 * 0.5**0.5 * distance / 6), atol=0.01)
    draws = prior_draws(3, path)
    np.testing.assert_allclose(np.cov(draws.T), 4 * kernel**3, atol=0.15)
    # The fourth moment has a variance of 105³ − 27² a draw, so its standard error is 1.7.
    assert abs(stats.kurtosis(draws).mean() - (3**3 - 3)) < 5


def test_nuts_finds_a_peak_in_counts():
    truth = 2 * np.exp(-((np.arange(20) - 8) ** 2) / 6)
    counts = np.random.default_rng(0).poisson(10 * np.exp(truth))
    domain = ir.Domain.grid(np.ones(20, bool))

    def program():
        beta = ir.PING.prior("beta", domain, components=2, scale=dist.HalfNormal(1.0))
        numpyro.sample("counts", dist.Poisson(10 * jnp.exp(beta)), obs=counts)

    draws = run_numpyro(NUTS(program, max_tree_depth=7), 150, 150, chains=1)
    assert {"beta_scale", "beta_range", "beta_smoothness"} <= set(draws)
    assert np.mean((draws["beta"].mean(axis=(0, 1)) - truth) ** 2) < np.mean(
        (np.log(counts / 10) - truth) ** 2
    )


def test_the_path_follows_the_domain():
    points = np.random.default_rng(0).normal(size=(700, 2))
    domains = [LINE, ir.Domain.points(points[:100]), ir.Domain.points(points)]
    assert [choose_path(d, "auto", None) for d in domains] == ["spectral", "dense", "low-rank"]
    with pytest.raises(ir.InputError, match="needs a grid"):
        ir.PING.prior("beta", domains[1], path="spectral")
    with pytest.raises(ir.InputError, match="range must be"):
        ir.PING.prior("beta", LINE, range=-1)
