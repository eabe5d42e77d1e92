"""Local fits and their errors, against statsmodels and dense algebra."""

import h5py
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg

import imagereg as ir
from imagereg.data.images import blocks
from imagereg.locationwise.errors import standard_errors
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.sandwich import sandwich
from imagereg.locationwise.summary import Summary
from tests.kit.groups import visits_of

RNG = np.random.default_rng(0)
PEOPLE = RNG.permutation(np.repeat(np.arange(30), np.tile([1, 2, 4], 10)))
DESIGN = np.c_[np.ones(70), RNG.normal(size=30)[PEOPLE], RNG.normal(50, 9, 70)]
PREDICTORS = RNG.normal(size=(70, 1, 4))
IMAGES = 100 + RNG.normal(size=(70, 4)) + RNG.normal(size=(30, 4))[PEOPLE] * [0.7, 1, 3, 10]
IMAGES[RNG.random(70) < 0.3, 1] = IMAGES[PEOPLE < 8, 2] = np.nan


def local(location, predictors):
    seen = np.isfinite(IMAGES[:, location])
    design = DESIGN if predictors is None else np.c_[DESIGN, predictors[..., location]]
    return IMAGES[seen, location], design[seen], PEOPLE[seen]


def sandwiches(sample, contrast):
    variance, dof = np.empty((2, 4))
    for fit in sample.fits():
        scores, _, dof[fit.where] = sandwich(fit, contrast, sample)
        variance[fit.where] = np.square(scores).sum(axis=0)
    return variance, dof


@pytest.mark.parametrize("predictors", [None, PREDICTORS], ids=["scalars", "images"])
def test_each_location_is_least_squares_on_its_own_subjects(predictors):
    sample = Sample(DESIGN, IMAGES, predictors)
    contrasts = np.eye(sample.columns)
    found = standard_errors(sample, contrasts, "classical")
    variance = np.array([sandwiches(sample, contrast)[0] for contrast in contrasts])
    for location in range(4):
        fit = sm.OLS(*local(location, predictors)[:2]).fit()
        assert sample.count[location] == fit.nobs
        np.testing.assert_allclose(found.estimate[:, location], fit.params)
        np.testing.assert_allclose(found.p_value[:, location], fit.pvalues, rtol=1e-6)
        np.testing.assert_allclose(np.sqrt(variance[:, location]), fit.HC2_se)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("predictors", [None, PREDICTORS], ids=["scalars", "images"])
def test_repeated_visits_give_the_mixed_model(predictors):
    sample = Sample(DESIGN, IMAGES, predictors, visits_of(PEOPLE))
    found = standard_errors(sample, np.eye(sample.columns), "classical")
    for location in range(4):
        fit = sm.MixedLM(*local(location, predictors)).fit(method="bfgs", gtol=1e-8)
        assert sample.covariance.theta[location, 0] ** 2 == pytest.approx(
            fit.cov_re[0, 0] / fit.scale, rel=0.005
        )
        assert np.abs((found.estimate[:, location] - fit.fe_params) / fit.bse_fe).max() < 0.002
        # statsmodels inverts the information of the variances and the coefficients together.
        np.testing.assert_allclose(found.sd[:, location], fit.bse_fe, rtol=0.04)


def test_clustered_errors_equal_dense_algebra():
    sample, contrast = Sample(DESIGN, IMAGES, None, visits_of(PEOPLE)), np.array([0, 1.0, -2])
    variance, dof = sandwiches(sample, contrast)
    classical = standard_errors(sample, contrast[None], "classical").sd[0]
    for location in range(4):
        values, design, people = local(location, None)
        same = people[:, None] == people
        whiten = np.linalg.inv(
            linalg.sqrtm(np.eye(len(values)) + sample.covariance.theta[location, 0] ** 2 * same)
        )
        fit, inverse = (
            sm.OLS(whiten @ values, whiten @ design).fit(),
            np.linalg.pinv(whiten @ design),
        )
        assert classical[location] == pytest.approx(fit.t_test(contrast).sd.item())
        weights = (np.unique(people)[:, None] == people) * (contrast @ inverse)
        scores = weights @ (np.eye(len(values)) - whiten @ design @ inverse)
        scores *= (np.linalg.norm(weights, axis=1) / np.linalg.norm(scores, axis=1))[:, None]
        assert variance[location] == pytest.approx(np.square(scores @ whiten @ values).sum())
        covariance = scores @ scores.T
        assert dof[location] == pytest.approx(np.trace(covariance) ** 2 / np.sum(covariance**2))


@pytest.mark.parametrize("spreads", [(2, 1), (1, 2), (1, 1)])
def test_robust_errors_are_those_of_two_groups_with_their_own_variances(spreads):
    patient = np.repeat([1.0, 0], [20, 100])
    images = RNG.normal(size=(120, 2000)) * np.where(patient, *spreads)[:, None]
    sample = Sample(np.c_[np.ones(120), patient], images)
    found = standard_errors(sample, np.array([[0, 1.0]]), "robust")
    true = np.sqrt(spreads[0] ** 2 / 20 + spreads[1] ** 2 / 100)
    assert 0.97 < np.median(found.sd) / true < 1.15
    assert np.mean(found.p_value < 0.05) < 0.065


@pytest.mark.parametrize("people", [None, PEOPLE], ids=["gaps", "visits"])
def test_the_summarys_one_design_gives_each_locations_own_errors(people):
    summary = Summary(Sample(DESIGN, IMAGES, None, visits_of(people)), np.arange(3), "classical")
    rows = summary.residual_rows()
    for location, noise in enumerate(rows.images.at(slice(None)).T):
        plain = sm.OLS(noise, rows.design).fit()
        np.testing.assert_allclose(plain.params / plain.bse, 0, atol=1e-5)
        assert np.prod(plain.bse / summary.maps.sd[:, location]) == pytest.approx(1, rel=1e-5)


def test_some_maps_given_the_others_are_as_in_the_whole_fit():
    values = IMAGES[:, [0, 3]]
    summary = Summary(Sample(DESIGN, values), np.arange(3), "classical")
    given, fit = summary.given(slice(1, 3)), sm.OLS(values[:, 0], DESIGN).fit()
    covariance = given.spread * given.correlation * given.spread.T
    np.testing.assert_allclose(covariance, fit.normalized_cov_params[1:, 1:])
    maps = np.array([[1.0, 2], [3, 4]])
    rest = values - DESIGN[:, 1:] @ maps
    np.testing.assert_allclose(given.offset - given.overlap @ maps, rest.mean(0, keepdims=True))


def test_filling_the_gaps_changes_no_estimate():
    sample = Sample(DESIGN, IMAGES, PREDICTORS)
    own, filled = (standard_errors(s, np.eye(4), "classical") for s in (sample, sample.completed()))
    assert sample.completed().is_plain
    np.testing.assert_allclose(filled.estimate, own.estimate)


def test_a_summary_reads_images_on_disk_in_blocks(tmp_path, monkeypatch):
    class Watched:
        def __init__(self, values):
            self.values, self.shape, self.dtype = values, values.shape, values.dtype
            self.largest = 0

        def __getitem__(self, index):
            block = self.values[index]
            self.largest = max(self.largest, block.size)
            return block

    values = np.tile(IMAGES, 25)
    expected = Summary(Sample(DESIGN, values, None, visits_of(PEOPLE)), np.arange(3), "robust")
    monkeypatch.setattr(blocks, "SLAB_ENTRIES", 16 * len(values))
    with h5py.File(tmp_path / "images.h5", "w") as file:
        stored = Watched(file.create_dataset("y", data=values))
        found = Summary(Sample(DESIGN, stored, None, visits_of(PEOPLE)), np.arange(3), "robust")
        np.testing.assert_allclose(found.residuals(), expected.residuals(), atol=1e-6)
    np.testing.assert_allclose(found.maps, expected.maps)
    assert stored.largest <= 16 * len(values)


def test_a_quadratic_in_the_calendar_year_is_fitted():
    year = np.tile(np.arange(2018.0, 2021), 20) + RNG.uniform(0, 0.5, 60)
    values = 2 * (year - 2019)[:, None] ** 2 + RNG.normal(size=(60, 3))
    idata = ir.MassUnivariate("y ~ year + square", errors="classical").fit(
        ir.Study({"y": values}, {"year": year, "square": year**2})
    )
    centred = sm.OLS(values[:, 0], np.vander(year - 2019, 3)).fit()
    own = ir.maps(idata).sel(term="square", location=0)
    np.testing.assert_allclose([own["mean"], own["sd"]], [centred.params[0], centred.bse[0]], 1e-6)


def test_further_contrasts_beside_many_terms_get_their_own_errors():
    design, images = RNG.normal(size=(40, 6)), RNG.normal(size=(40, 2))
    found = Summary(Sample(design, images), np.arange(6), "classical", np.ones((1, 6))).further
    expected = [sm.OLS(y, design).fit().t_test(np.ones(6)).sd.item() for y in images.T]
    np.testing.assert_allclose(found.sd, [expected])


@pytest.mark.parametrize("width", [10, 0.3, 1e-3])
def test_gaps_that_leave_a_narrow_range_of_a_term_cost_no_digits(width):
    # The narrower the range, the worse the condition of the shared basis's Gram matrix.
    age = np.r_[50 + width * RNG.uniform(-1, 1, 20), RNG.uniform(20, 80, 200)]
    design, values = np.vander(age - 50, 3), RNG.normal(size=(220, 1))
    values[20:] = np.nan
    found = standard_errors(Sample(design, values), np.eye(3), "classical")
    fit = sm.OLS(values[:20], design[:20]).fit(method="qr")
    np.testing.assert_allclose(found.estimate[:, 0], fit.params, rtol=1e-7)
    np.testing.assert_allclose(found.sd[:, 0], fit.bse, rtol=1e-7)
