import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from imagereg.components.ridge import condition, fit_ridge, fold_errors, spectrum


def problem(entries):
    rng = np.random.default_rng(0)
    images = rng.normal(size=(30, entries))
    images -= images.mean(axis=0)
    return images @ rng.normal(size=entries) + rng.normal(size=30), np.ones((30, 1)), images


@pytest.mark.parametrize("entries", [8, 50])
def test_held_out_errors_equal_those_of_refitting(entries):
    outcome, scalars, images = problem(entries)
    ridge, folds = fit_ridge(outcome, scalars, images, 7.0), [np.arange(6), np.arange(6, 15)]
    errors = fold_errors(ridge, spectrum(images), scalars, folds)
    for rows in [*folds, [20]]:
        refit = Ridge(7.0).fit(np.delete(images, rows, 0), np.delete(outcome, rows))
        expected = outcome[rows] - refit.predict(images[rows])
        np.testing.assert_allclose(errors[rows], expected, rtol=1e-3)


def test_the_evidence_is_a_ratio_of_normal_densities():
    outcome, scalars, images = problem(50)
    basis = np.linalg.svd(scalars)[0][:, 1:]
    outcome_left, images_left = outcome @ basis, basis.T @ images

    def profile(covariance):
        scale = outcome_left @ np.linalg.solve(covariance, outcome_left) / 29
        return stats.multivariate_normal(cov=scale * covariance).logpdf(outcome_left)

    expected = profile(np.eye(29) + images_left @ images_left.T / 7) - profile(np.eye(29))
    assert fit_ridge(outcome, scalars, images, 7.0).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize("entries", [8, 50])
def test_conditioned_draws_have_the_posterior_covariance(entries):
    images, rng = problem(entries)[2], np.random.default_rng(1)
    variance = rng.uniform(0.1, 1, entries)
    draws = condition(
        np.sqrt(variance) * rng.normal(size=(40_000, entries)), variance, images, 2, rng
    )
    expected = np.linalg.inv(np.diag(1 / variance) + images.T @ images / 2)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.03 * expected.max())


def test_faint_noise_is_not_lost_to_rounding_in_double_precision():
    images, rng = problem(8)[2], np.random.default_rng(1)
    draws = condition(rng.normal(size=(4000, 8)), 1.0, images, 1e-10, rng)
    expected = 1e-10 * np.diag(np.linalg.inv(images.T @ images))
    np.testing.assert_allclose(draws.var(axis=0), expected, rtol=0.1)
