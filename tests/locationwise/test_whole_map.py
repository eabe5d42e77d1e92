"""Resampled maps against least squares, and the whole-map test against its level."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats

import imagereg as ir
from imagereg.locationwise import resampling, whole_map
from imagereg.locationwise.resampling import Resampler
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.whole_map import map_test
from imagereg.results.container import json_attr
from imagereg.runtime import arrays
from imagereg.runtime.compiling import product
from imagereg.spatial.graph import local_average, neighbour_weights, padded_rows
from tests.kit.compilation import assert_lowers_for_cuda
from tests.kit.groups import visits_of

LINE = ir.Domain.grid(np.ones(60, bool))
AVERAGE = local_average(neighbour_weights(LINE))
PATIENT = np.repeat([1.0, 0], [20, 100])


def noise(rng, rows):
    return ndimage.gaussian_filter1d(rng.normal(size=(rows, LINE.size)), 1, mode="wrap")


def whole(x, images, errors="robust", people=None):
    sample = Sample(np.c_[np.ones(len(x)), x], images, variation=visits_of(people))
    return map_test(sample, np.array([0, 1.0]), AVERAGE, errors)


def assert_valid(p_values):
    for level in (0.05, 0.2):
        found = np.sum(np.array(p_values) <= level)
        assert stats.binomtest(found, len(p_values), level, "greater").pvalue > 0.01


@pytest.mark.parametrize(
    "contrast",
    [[0, 1, 0, 0, 0], [0, -2, 1, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, -1, 3], [0, 1, 0, 2, 0]],
)
def test_the_first_map_is_the_t_map_of_the_contrast(contrast):
    rng = np.random.default_rng(0)
    design, predictors = np.c_[np.ones(30), rng.normal(size=(30, 2))], rng.normal(size=(30, 2, 5))
    predictors[:, 1] += predictors[:, 0] + design[:, [1]]
    images = rng.normal(size=(30, 5)) + predictors[:, 0]
    images[:6, 4] = np.nan
    resampler = Resampler(Sample(design, images, predictors), np.array(contrast), "classical")
    t = next(resampler.maps(resampler.schemes(3)[0])).t[:, 0]
    fits = [sm.OLS(images[:, j], np.c_[design, predictors[..., j]], "drop") for j in range(5)]
    tests = [fit.fit().t_test(contrast) for fit in fits]
    np.testing.assert_allclose(t[:4], [test.tvalue.item() for test in tests[:4]], atol=1e-4)
    # With fewer subjects, it is the t that is as rare.
    assert 2 * stats.t.sf(abs(t[4]), 25) == pytest.approx(tests[4].pvalue, rel=0.06)


def test_batches_change_no_map(monkeypatch):
    sample = Sample(np.c_[np.ones(120), PATIENT], noise(np.random.default_rng(0), 120))
    resampler = Resampler(sample, np.array([0, 1.0]), "robust")
    shuffles = resampler.schemes(20)[1]
    once = next(resampler.maps(shuffles)).t
    monkeypatch.setattr(resampling, "_BATCH_ENTRIES", 8 * LINE.size)
    monkeypatch.setattr(resampling, "_FEWEST", 1)
    monkeypatch.setattr(resampling, "_BLOCK_ENTRIES", 3 * LINE.size)
    np.testing.assert_allclose(np.hstack([m.t for m in resampler.maps(shuffles)]), once, atol=1e-4)


def test_the_device_gives_the_same_maps_and_test(monkeypatch):
    images = noise(np.random.default_rng(0), 120) * (1 + PATIENT[:, None])
    images[:, 7] = 3
    sample, contrast = Sample(np.c_[np.ones(120), PATIENT], images), np.array([0, 1.0])

    def run():
        resampler = Resampler(sample, contrast, "robust")
        return resampler, next(resampler.maps(resampler.schemes(499)[1])).t

    (_, t), test = run(), map_test(sample, contrast, AVERAGE, "robust")
    monkeypatch.setattr(arrays, "_MANY_LOCATIONS", LINE.size)
    resampler, compiled_t = run()
    assert isinstance(compiled_t, jax.Array) and not isinstance(t, jax.Array)
    np.testing.assert_allclose(compiled_t, t, atol=1e-4)
    assert map_test(sample, contrast, AVERAGE, "robust") == test

    monkeypatch.setattr(resampling, "_BATCH_ENTRIES", images.size - 1)
    np.testing.assert_allclose(run()[1], t[:, :119], atol=1e-4)

    variants = resampler._variants(resampler.schemes(3)[0])
    assert_lowers_for_cuda(resampling.shared_correlations, resampler._held, variants)
    assert_lowers_for_cuda(product, variants.columns.T, images)
    assert_lowers_for_cuda(resampling.t_values, t, t[0])
    assert_lowers_for_cuda(whole_map.map_statistics, t, whole_map.PaddedRows(*padded_rows(AVERAGE)))


@pytest.mark.parametrize("spread", [1 + PATIENT, 2 - PATIENT])
def test_it_holds_under_unequal_variances(spread):
    rng = np.random.default_rng(0)
    maps = [noise(rng, 120) * spread[:, None] for _ in range(80)]
    assert_valid([whole(PATIENT, images).p_value for images in maps])
    if spread[0] == 2:
        assert np.mean([whole(PATIENT, m, "classical").p_value <= 0.05 for m in maps[:20]]) > 0.5


def test_it_holds_for_rare_lesions_and_a_skewed_covariate():
    rng = np.random.default_rng(0)
    lesions = (noise(rng, 60) > 0.9).astype(np.float32)
    assert_valid([whole(rng.lognormal(0, 2, 60), lesions).p_value for _ in range(80)])
    assert whole(lesions[:, :8].sum(axis=1), lesions, "classical").p_value < 0.02
    # Flipping signs cannot single out fewer than about ten people, so it needs a larger study.
    lesions = (noise(rng, 240) > 0.9).astype(np.float32)
    assert whole(lesions[:, :8].sum(axis=1), lesions).p_value < 0.02


@pytest.mark.parametrize("errors", ["robust", "classical"])
def test_it_holds_and_has_power_within_and_between_people(errors):
    rng = np.random.default_rng(0)
    people = np.repeat(np.arange(24), rng.integers(1, 5, 24))
    visit = np.concatenate([np.arange(k) for k in np.bincount(people)])
    between, within = [], []
    for _ in range(25):
        images = 3 * noise(rng, 24)[people] + noise(rng, len(people))
        images[rng.random(images.shape) < 0.1] = np.nan
        between.append(whole(rng.normal(size=24)[people], images, errors, people).p_value)
        within.append(whole(visit, images, errors, people).p_value)
    assert_valid(between)
    assert_valid(within)
    images[:, :10] += 0.3 * visit[:, None]
    assert whole(visit, images, errors, people).p_value < 0.02


def test_an_image_predictor_is_adjusted_for_the_others():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(20):
        cause = noise(rng, 15)
        predictors = np.stack([cause, cause + noise(rng, 15)], axis=1)
        sample = Sample(np.ones((15, 1)), 2 * cause + noise(rng, 15), predictors)
        p_values.append(map_test(sample, np.eye(3)[2], AVERAGE, "classical").p_value)
    assert_valid(p_values)
    assert map_test(sample, np.eye(3)[1], AVERAGE, "robust").p_value < 0.01


def test_a_fit_keeps_a_p_value_for_each_term_that_is_never_zero():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 40))
    study = ir.Study({"image": noise(rng, 40) + x[:, None]}, {"x": x, "z": z}, LINE)
    idata = ir.MassUnivariate("image ~ x + z").fit(study, num_samples=2)
    p_values = json_attr(idata, "details")["map_p_value"]
    assert list(p_values) == ["Intercept", "x", "z"]
    assert 1 / 500 <= p_values["x"] <= 3 / 500 and p_values["z"] > 0.05
    assert whole(x, study.images["image"]).gate == 0
