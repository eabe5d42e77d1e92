"""Diagnostics, intervals and q-values, against other libraries."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import imagereg as ir
from imagereg.locationwise.multiple_testing import bayesian_q_values, benjamini_hochberg
from imagereg.results.diagnostics import chain_statistics, check_chains
from imagereg.results.maps import interval

RNG = np.random.default_rng(0)


def test_rhat_ess_and_mcse_equal_arviz():
    noise = RNG.normal(size=(5, 4, 401))
    draws = np.stack(
        [
            signal.lfilter([1], [1, -rho], x)
            for rho, x in zip((0, 0.6, 0.9, 0.5, -0.3), noise, strict=True)
        ],
        -1,
    )
    draws[0, :, 1] += 1
    draws[..., 3] = np.maximum(draws[..., 3], 0)
    dataset = xr.Dataset({"x": (("chain", "draw", "k"), draws)})
    rhat, ess, mcse = chain_statistics(draws)
    np.testing.assert_allclose(rhat, az.rhat(dataset)["x"], rtol=1e-3)
    np.testing.assert_allclose(ess, az.ess(dataset, method="bulk")["x"], rtol=0.02)
    np.testing.assert_allclose(mcse, az.mcse(dataset, method="mean")["x"], rtol=0.02)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_diagnostics_do_not_depend_on_the_unit(scale):
    draws = np.random.default_rng(1).normal(size=(2, 100, 3)).cumsum(axis=1)
    expected = chain_statistics(draws) * [[1], [1], [scale]]
    np.testing.assert_allclose(chain_statistics(scale * draws), expected, rtol=1e-3)


def test_chains_that_disagree_are_named_and_constants_are_not():
    draws = RNG.normal(size=(4, 200))
    stuck = np.arange(4)[:, None] + 0 * draws
    values = {"fine": draws, "fixed": 0 * draws, "apart": draws + stuck, "stuck": stuck}
    posterior = xr.Dataset({name: (("chain", "draw"), value) for name, value in values.items()})
    _, problems = check_chains(posterior, values)
    assert [problem.split(":")[0] for problem in problems] == [
        f"The chains disagree about {name}" for name in ("apart", "stuck")
    ]


def test_intervals_and_q_values():
    draws, p_values = RNG.normal(size=(101, 2, 3)), RNG.random((2, 50)) ** 3
    np.testing.assert_allclose(interval(draws, 0.87), np.quantile(draws, [0.065, 0.935], axis=0))
    np.testing.assert_allclose(
        benjamini_hochberg(p_values), stats.false_discovery_control(p_values, axis=1)
    )
    np.testing.assert_allclose(bayesian_q_values(np.array([0.3, 0, 0.3, 0.8])), [0.2, 0, 0.2, 0.35])


def test_a_corridor_of_independent_locations_is_sidak():
    study = ir.Study({"scan": RNG.normal(size=(400, 30))})
    idata = ir.MassUnivariate("scan ~ 1").fit(study, num_samples=8000)
    band, summary = ir.corridor(idata, 0.9), ir.maps(idata)
    width = (band["upper"] - band["lower"]) / (2 * summary["sd"])
    assert width.values == pytest.approx(stats.t.ppf((1 + 0.9 ** (1 / 30)) / 2, 399), rel=0.02)
