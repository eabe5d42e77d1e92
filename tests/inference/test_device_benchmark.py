"""The device benchmark passes Monte Carlo error, and fails wrong answers."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.device import compare

TRUTH = np.linspace(0, 3, 50)


def summary(seed, mean=TRUTH, sd=0.3):
    draws = np.random.default_rng(seed).normal(mean, sd, (400, 1, 50))
    dims = ("term", "location")
    return xr.Dataset({"mean": (dims, draws.mean(0)), "sd": (dims, draws.std(0)), "error": sd / 20})


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "yes"),
        ({"mean": 1.1 * TRUTH}, "NO"),
        ({"mean": np.roll(TRUTH, 1)}, "NO"),
        ({"mean": np.r_[np.nan, TRUTH[1:]]}, "NO"),
        ({"sd": 0.5}, "NO"),
    ],
)
def test_only_the_right_answer_agrees(change, verdict):
    assert compare(summary(1, **change), summary(0))["Agrees"] == verdict


def test_a_comparison_that_is_all_noise_does_not_pass():
    assert compare(summary(1, 0 * TRUTH), summary(0, 0 * TRUTH))["Agrees"] == "NO"
