"""`total(image)` and `volume_scaled(image)`, against the same arrays made by hand."""

import numpy as np
import pytest

import imagereg as ir


def cohort(seed):
    rng = np.random.default_rng(seed)
    lesion = 1.0 * (rng.random((60, 30)) < rng.uniform(0.05, 0.6, (60, 1)))
    lesion[0] = 0
    # In training no lesion reaches the last location, which is therefore not analysed.
    lesion[:, -1] = seed
    score = lesion[:, :5].sum(axis=1) + rng.normal(size=60)
    return ir.Study({"lesion": lesion}, {"score": score, "total": rng.normal(size=60)})


def by_hand(study):
    lesion = study.images["lesion"][:, :-1]
    root = np.sqrt(lesion.sum(axis=1))
    return ir.Study({"x": lesion / np.maximum(root, 1)[:, None]}, study.table.assign(root=root))


def test_a_fit_and_its_predictions_match_those_of_arrays_made_by_hand(tmp_path):
    formula = "score ~ volume_scaled(lesion) + sqrt(total(lesion)) + total"
    fit = ir.ElasticNet(formula, l1_ratio=0).fit(cohort(0))
    fit = ir.load(ir.save(fit, tmp_path / "fit.nc"))
    plain = ir.ElasticNet("score ~ x + root + total", l1_ratio=0).fit(by_hand(cohort(0)))
    assert ir.maps(fit)["term"].values.tolist() == ["volume_scaled(lesion)"]
    assert "sqrt(total(lesion))" in ir.maps(fit)["scalar_term"]
    np.testing.assert_allclose(ir.maps(fit)["mean"], ir.maps(plain)["mean"], atol=1e-5)
    np.testing.assert_allclose(
        ir.predict(fit, cohort(1))["mean"], ir.predict(plain, by_hand(cohort(1)))["mean"], atol=1e-5
    )


def test_an_outcome_can_be_adjusted_for_its_own_total():
    study = cohort(0)
    lesion, score = study.images["lesion"][:, :-1], study.table["score"]
    fit = ir.MassUnivariate("lesion ~ score", controls="total(lesion)").fit(study)
    design = np.c_[np.ones(60), score, lesion.sum(axis=1)]
    coef = np.linalg.lstsq(design, lesion)[0]
    np.testing.assert_allclose(ir.maps(fit)["mean"], coef[:2], atol=1e-5)
    np.testing.assert_allclose(ir.predict(fit, study)["mean"], design @ coef, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("score ~ lesion + total(score)", "to be an image in the formula"),
        ("score ~ lesion + total(2 * lesion)", "takes one image's name"),
        ("score ~ volume_scaled(lesoin)", "takes an image. Did you mean 'lesion'"),
        ("score ~ volume_scaled(lesion):total", "transforms the image"),
        ("score ~ sqrt(volume_scaled(lesion))", "transforms the image"),
        ("volume_scaled(lesion) ~ score", "on the right"),
        ("total(lesion) ~ lesion", "on the right"),
    ],
)
def test_misuse_is_named(formula, message):
    with pytest.raises(ir.InputError, match=message):
        ir.ElasticNet(formula).fit(cohort(0))
