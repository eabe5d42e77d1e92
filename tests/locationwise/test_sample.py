"""Local fits and their errors, against statsmodels and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import imagereg as ir
from imagereg.components.least_squares import least_squares
from imagereg.data.formula.regression import Question, prepare
from imagereg.locationwise.errors import sandwich, standard_errors
from imagereg.locationwise.independent_rows import independent_rows
from imagereg.locationwise.sample import Sample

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
        scores, _, dof[fit.where] = sandwich(fit, contrast, sample.members)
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
    sample = Sample(DESIGN, IMAGES, predictors, PEOPLE)
    found = standard_errors(sample, np.eye(sample.columns), "classical")
    for location in range(4):
        fit = sm.MixedLM(*local(location, predictors)).fit(method="bfgs", gtol=1e-8)
        assert sample.ratio[location] == pytest.approx(fit.cov_re[0, 0] / fit.scale, rel=0.005)
        assert np.abs((found.estimate[:, location] - fit.fe_params) / fit.bse_fe).max() < 0.002
        # statsmodels inverts the information of the variances and the coefficients together.
        np.testing.assert_allclose(found.sd[:, location], fit.bse_fe, rtol=0.04)


def test_clustered_errors_equal_dense_algebra():
    sample, contrast = Sample(DESIGN, IMAGES, None, PEOPLE), np.array([0, 1.0, -2])
    variance, dof = sandwiches(sample, contrast)
    classical = standard_errors(sample, contrast[None], "classical").sd[0]
    for location in range(4):
        values, design, people = local(location, None)
        same = people[:, None] == people
        whiten = np.linalg.inv(linalg.sqrtm(np.eye(len(values)) + sample.ratio[location] * same))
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


@pytest.mark.parametrize("terms", ["trait + age", "trait + age + rest + (1 | who)"])
def test_plain_least_squares_on_the_stand_in_gives_each_locations_own_estimate(terms):
    table = pd.DataFrame({"who": PEOPLE, "trait": DESIGN[:, 1], "age": DESIGN[:, 2]})
    study = ir.Study({"y": IMAGES, "rest": PREDICTORS}, table)
    regression = prepare(Question(f"y ~ {terms}"), study, keep_missing=True)
    rows, sample = independent_rows(regression).regression, Sample.of(regression)
    own = standard_errors(sample, np.eye(sample.columns), "classical")
    for location in range(4):
        design = np.c_[rows.design.values, rows.predictors[..., location]]
        plain = least_squares(design, rows.outcome[:, [location]])
        np.testing.assert_allclose(plain.coef[:, 0], own.estimate[:, location])
        assert np.prod(plain.standard_error[:, 0] / own.sd[:, location]) == pytest.approx(1)
