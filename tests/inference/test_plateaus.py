"""The prior for plateaus, and its part in ST-CAR's and PING's fits of an image outcome."""

import json

import numpy as np
import pandas as pd
import pytest

import imagereg as ir
from imagereg.components.plateaus import Evidence, fit_plateaus
from imagereg.models.stcar.image_on_scalar.maps import Maps
from imagereg.simulate.simulation import smooth_noise
from imagereg.spatial.graph import neighbour_weights
from imagereg.spatial.neighbours import build_graph

pytestmark = pytest.mark.filterwarnings("ignore:y. possible outliers")

DOMAIN = ir.Domain.grid(np.ones((18, 18), bool))
PATTERNS = smooth_noise(np.random.default_rng(3), 3, DOMAIN, 2.5)
# The strongest quarter of a pattern in which people differ anyway.
NETWORK = np.sign(PATTERNS[0]) * (abs(PATTERNS[0]) > np.quantile(abs(PATTERNS[0]), 0.75))
SD = np.sqrt(1 + np.square(PATTERNS).sum(axis=0))
N = 80


def cohort(truth, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": 2 + rng.normal(size=N), "age": rng.normal(size=N)})
    noise = rng.normal(size=(N, 3)) @ PATTERNS + rng.normal(size=(N, DOMAIN.size))
    return ir.Study({"y": np.outer(table["x"], truth) + noise}, table, DOMAIN)


def fits(study, model=ir.STCAR, **options):
    model = model("y ~ x", controls="age")
    return [model.fit(study, adjust=own, progress=False, **options) for own in (False, True)]


def test_where_the_states_are_plain_the_mean_is_that_of_generalised_least_squares():
    rng, components = np.random.default_rng(0), np.linalg.qr(PATTERNS.T)[0].T
    variances, dense = np.array([90.0, 40, 20]), np.diag([30.0, 5, 10])
    steps = NETWORK * np.sqrt(1 + variances @ components**2)
    shared = components.T @ (np.diag(variances) + dense) @ components
    covariance = np.eye(DOMAIN.size) + shared
    estimate = 9 * steps + np.linalg.cholesky(covariance) @ rng.normal(size=DOMAIN.size)
    evidence, graph = Evidence(estimate, components, variances, dense), neighbour_weights(DOMAIN)
    found = fit_plateaus(evidence, build_graph(graph), estimate)

    solved = np.linalg.solve(covariance, steps)
    level = (solved @ estimate + 3) / (solved @ steps + 1)
    left = np.linalg.solve(covariance, estimate - level * steps)
    expected = level * steps + components.T @ dense @ components @ left
    assert np.sqrt(np.mean((found.mean - expected) ** 2)) < 0.1
    np.testing.assert_allclose(np.sqrt(found.square), abs(level * steps), rtol=0.05, atol=0.05)


def test_a_network_along_the_noises_pattern_is_covered_and_better_estimated():
    truth, rows = 3 * NETWORK * SD / np.sqrt(N), []
    for seed in range(3):
        alone, mixed = (ir.maps(own).sel(term="x") for own in fits(cohort(truth, seed)))
        covered = ((mixed["lower"] <= truth) & (truth <= mixed["upper"])).values[truth != 0]
        errors = [np.mean((own["mean"].values - truth) ** 2) for own in (alone, mixed)]
        rows.append((*errors, covered.mean()))
    before, after, coverage = np.mean(rows, axis=0)
    assert after < 0.6 * before
    assert coverage > 0.9


def test_a_smooth_hill_keeps_st_cars_accuracy():
    truth = np.exp(-np.square(DOMAIN.coords - 8).sum(axis=1) / 18) * 2
    alone, mixed = (ir.maps(own)["mean"].sel(term="x").values for own in fits(cohort(truth, 0)))
    assert np.mean((mixed - truth) ** 2) < 1.05 * np.mean((alone - truth) ** 2)


def test_the_draws_the_maps_and_the_predictions_move_together(monkeypatch):
    monkeypatch.setattr(Maps, "copula", lambda _: None)
    study = cohort(3 * NETWORK * SD / np.sqrt(N), 0)
    alone, mixed = fits(study, num_samples=3000)
    assert json.loads(mixed.attrs["adjustments"])[-1] == "stacking"
    assert json.loads(mixed.attrs["details"])["plateau_weight"]["x"] > 0

    maps, draws = ir.maps(mixed), mixed["posterior"]["coef"].values[0]
    assert abs(maps["mean"] - ir.maps(alone)["mean"]).max() > maps["sd"].mean()
    assert (abs(draws.mean(axis=0) - maps["mean"]) < 0.1 * maps["sd"]).all()
    np.testing.assert_allclose(draws.std(axis=0), maps["sd"], rtol=0.12)
    # The intercept and the control have flat priors, so the residuals are orthogonal to them.
    residuals = study.images["y"] - ir.predict(mixed, study)["mean"].values
    flat = np.c_[np.ones(N), study.table["age"]]
    np.testing.assert_allclose(flat.T @ residuals / N, 0, atol=1e-4)
    densities = [own["log_likelihood"]["outcome"].values for own in (alone, mixed)]
    assert not np.allclose(*densities)


@pytest.mark.slow
def test_pings_variational_fit_covers_the_network_and_its_controls_follow():
    truth = 3 * NETWORK * SD / np.sqrt(N)
    study = cohort(truth, 1)
    study.table["age"] += 0.5 * study.table["x"]
    results = fits(study, ir.PING, method="vi", num_samples=400)
    alone, mixed = (ir.maps(own).sel(term="x") for own in results)
    assert ((mixed["lower"] <= truth) & (truth <= mixed["upper"]))[truth != 0].mean() > 0.9
    assert ((mixed["mean"] - truth) ** 2).mean() < 0.8 * ((alone["mean"] - truth) ** 2).mean()

    flat = np.c_[np.ones(N), study.table["age"]]
    falls = np.linalg.lstsq(flat, study.table["x"])[0][1] * (mixed["mean"] - alone["mean"]).values
    moved = (mixed["control_mean"] - alone["control_mean"]).values[0]
    np.testing.assert_allclose(moved, -falls, atol=1e-6)
    draws = results[1]["posterior"]["control_coef"].values[0, :, 0]
    assert (abs(draws.mean(axis=0) - mixed["control_mean"][0]) < 0.25 * draws.std(axis=0)).all()
