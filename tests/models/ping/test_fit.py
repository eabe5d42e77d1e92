"""Whole fits, as a user runs them."""

import json

import jax
import numpy as np
import pytest
from numpyro import handlers

import imagereg as ir
from imagereg.components.noise.patterns import unevenness
from imagereg.models.ping import problem
from imagereg.results.container import group
from imagereg.simulate.ping import ping_scalar_on_image
from imagereg.simulate.simulation import smooth_noise
from tests.kit.samplers import assert_matches_nuts, run_numpyro

pytestmark = pytest.mark.filterwarnings("ignore::imagereg.ImageregWarning")

SHORT = {"num_chains": 1, "num_warmup": 60, "num_samples": 100, "progress": False}


def visits():
    """Uneven, smooth noise in a disc, with gaps, a confounder and units far from 1."""
    rng = np.random.default_rng(0)
    domain = ir.Domain.grid(np.hypot(*np.mgrid[-6:7, -6:7]) < 6.5)
    slope = 6 * np.exp(-np.square(domain.coords - 5).sum(axis=1) / 4)
    time = rng.uniform(20, 26, 24)
    dose = time + rng.normal(size=24)
    noise = smooth_noise(rng, 24, domain, 1.0) + 0.5 * rng.normal(size=(24, domain.size))
    image = (
        500 + np.outer(time, slope) + 7 * dose[:, None] + noise * (0.5 + domain.coords[:, 0] / 3)
    )
    image[rng.uniform(size=image.shape) < 0.05] = np.nan
    return ir.Study({"image": image}, {"time": time, "dose": dose}, domain), slope


@pytest.mark.slow
def test_a_masked_grid_with_gaps_and_its_solver_warning(tmp_path):
    study, slope = visits()
    options = {"controls": "dose", "large_scale": 2}
    idata = ir.PING("image ~ time", **options).fit(study, **SHORT)
    found, observed = ir.maps(idata).sel(term="time"), study.images["image"]
    design = np.c_[study.table[["time", "dose"]], np.ones(24)]
    alone = [np.linalg.lstsq(design[y == y], y[y == y])[0][0] for y in observed.T]
    assert ((found["mean"] - slope) ** 2).mean() < np.mean((alone - slope) ** 2) / 3
    assert ((found["lower"] - 0.01 < slope) & (slope < found["upper"] + 0.01)).mean() > 0.9
    discovered = ir.discoveries(idata).sel(term="time").values
    assert discovered[slope > 4].all()
    assert not discovered[slope < 0.01].any()
    predicted = ir.predict(idata, study)
    inside = (predicted["lower"].values < observed) & (observed < predicted["upper"].values)
    assert 0.92 < inside[np.isfinite(observed)].mean() < 0.995
    assert not group(idata, "sample_stats")["solver_failures"].any()
    assert "Hyperparameters" in ir.report(idata, tmp_path / "report.html").html

    with pytest.warns(ir.ImageregWarning, match="did not converge in 8 iterations"):
        hurried = ir.PING("image ~ time", max_iterations=8, **options).fit(study, **SHORT)
    assert group(hurried, "sample_stats")["solver_failures"].any()
    assert not hurried.attrs["converged"]


@pytest.mark.slow
def test_cross_validation_prefers_a_product_for_a_sparse_map(monkeypatch):
    monkeypatch.setattr(problem.ScalarOutcome, "_lengths", lambda _: (60, 100))
    study, _ = ping_scalar_on_image(60, side=12, noise_sd=0.3)
    idata = ir.PING("outcome ~ image", components=[1, 3], folds=4).fit(study, **SHORT)
    details = json.loads(idata.attrs["details"])
    assert details["components"] == 3
    assert details["held_out_error"]["3"] < 0.8 * details["held_out_error"]["1"]


def test_no_argument_of_fit_reaches_the_folds_but_the_checkpoint(monkeypatch, tmp_path):
    def first_run(sampler, data, settings, label):
        assert (settings.seed, settings.num_samples, settings.num_chains) == (0, 1500, 1)
        assert (data.outcome.dtype, settings.checkpoint.parent) == (np.float64, tmp_path)
        raise InterruptedError

    monkeypatch.setattr(problem, "run_chains", first_run)
    options = {"seed": 3, "num_samples": 7, "dtype": "float32", "checkpoint": tmp_path}
    study, _ = ping_scalar_on_image(12, side=2)
    with pytest.raises(InterruptedError):
        ir.PING("outcome ~ image", components="cv").fit(study, method="vi", **options)


def test_the_program_has_the_number_of_components_that_is_chosen(monkeypatch):
    monkeypatch.setattr(problem, "held_out_errors", lambda *_: {1: 2.0, 3: 1.5, 5: 1.0})
    program = ir.PING("outcome ~ image", components="cv").program(
        ping_scalar_on_image(12, side=2)[0]
    )
    white = jax.eval_shape(
        lambda: handlers.trace(handlers.seed(program, 0)).get_trace()["white"]["value"]
    )
    assert white.shape[:2] == (1, 5)


@pytest.mark.slow
def test_the_sampler_matches_nuts():
    study, _ = ping_scalar_on_image(12, side=2)
    kernel = ir.PING("outcome ~ image", components=2, padding=0).kernel(study)
    assert_matches_nuts(
        kernel, ["coef"], gibbs_samples=1500, nuts_samples=1000, target_accept_prob=0.95
    )


@pytest.mark.slow
def test_spline_terms_recover_a_curve_in_time():
    rng, time = np.random.default_rng(0), np.linspace(0, 10, 40)
    points = np.sort(rng.uniform(0, 20, 20))
    mean = 2 * np.outer(np.sin(time / 3), np.exp(-((points - 10) ** 2) / 8))
    images = {"image": mean + 0.3 * rng.normal(size=mean.shape)}
    study = ir.Study(images, {"time": time}, ir.Domain.points(points))
    idata = ir.PING("image ~ bs(time, df=3)").fit(study, **SHORT)
    assert ir.maps(idata).sizes["term"] == 4
    # Least squares would leave 4/40 of the noise's variance.
    assert ((ir.predict(idata, study)["mean"] - mean) ** 2).mean() < 0.3**2 * 4 / 40


def test_noise_is_called_uneven_only_when_it_is():
    chance, dof = np.random.default_rng(0).chisquare(18, 500) / 18, np.full(500, 18)
    assert (unevenness(chance, dof) == 1).all()
    sd = np.geomspace(0.1, 10, 500)
    assert np.std(np.log(unevenness(chance * sd**2, dof) / sd)) < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "components must be"),
        ({"components": []}, "components must be"),
        ({"components": "auto"}, "cv"),
        ({"path": "sparse"}, "Unknown path"),
        ({"path": "dense", "knots": 9}, "knots is for"),
        ({"large_scale": 40}, "1,600 splines"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ir.InputError, match=message):
        ir.PING("image ~ time", **options).program(visits()[0])


def test_bad_data(caplog):
    study, _ = visits()
    with pytest.raises(ir.InputError, match="3 subjects cannot"):
        ir.PING("image ~ time").program(study.subset([0, 1, 2]))
    image = study.images["image"].copy()
    image[2:, 0] = np.nan
    image[:2, 0] = 1, 2
    gappy = ir.Study({"image": image}, study.table, study.domain)
    ir.PING("image ~ time", controls="dose + I(dose ** 2)").program(gappy)
    assert "Left out 1 location where too few" in caplog.text


@pytest.mark.slow
def test_the_kernel_gives_sites_that_the_program_maps_to_the_same_coefficients():
    study, _ = visits()
    kernel = ir.PING("image ~ time", components=2).kernel(study)
    last = {name: draws[0, -1] for name, draws in run_numpyro(kernel, 3, 3, chains=1).items()}
    coef = last.pop("coef")
    trace = handlers.trace(handlers.condition(kernel.model, last)).get_trace
    np.testing.assert_allclose(jax.jit(lambda: trace()["coef"]["value"])(), coef, atol=1e-2)
