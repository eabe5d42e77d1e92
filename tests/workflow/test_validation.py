import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import imagereg as ir
from imagereg.workflow import validation
from tests.contract.cases.stcar import image, scalar

RIDGE = ir.ElasticNet("outcome ~ image", l1_ratio=0)
QUIET = {"progress": False, "num_samples": 5}


def test_held_out_predictions_equal_scikit_learn():
    study = image()
    result = ir.cross_validate(ir.MassUnivariate("image ~ exposure"), study, **QUIET)
    split = PredefinedSplit(result["fold"].values)
    expected = cross_val_predict(
        LinearRegression(), study.table[["exposure"]], study.images["image"], cv=split
    )
    np.testing.assert_allclose(result["mean"], expected, atol=1e-5)
    assert result["mse"] == pytest.approx(
        np.mean((expected - study.images["image"]) ** 2), rel=1e-5
    )
    mean_image = ir.cross_validate(ir.MeanImage("image ~ exposure"), study, **QUIET)
    assert mean_image["mse"] == pytest.approx(float(result["baseline_mse"]))


@pytest.mark.parametrize("model", [RIDGE, ir.STCAR("outcome ~ image + site")], ids=repr)
def test_nothing_leaks_from_a_held_out_fold(model):
    study, folds = scalar(), np.arange(80) // 40
    before = ir.cross_validate(model, study, folds, **QUIET)["mean"]
    study.table.loc[folds == 0, "outcome"] = 100 * np.arange(40)
    study.images["image"][1:40] *= 50
    after = ir.cross_validate(model, study, folds, **QUIET)["mean"]
    assert after[0] == before[0]
    assert (after[40:] != before[40:]).all()


def test_the_mask_is_learned_inside_each_fold():
    study, folds = image(), np.arange(60) % 3
    study.images["image"][folds != 0, 5] = 0
    result = ir.cross_validate(ir.MeanImage("image ~ 1"), study, folds, **QUIET)
    assert result["location"].values.tolist() == [k for k in range(64) if k != 5]


def test_grouped_and_stratified_folds():
    study, family = scalar(), np.arange(80) // 4
    folds = ir.cross_validate(RIDGE, study, 4, groups=family, **QUIET)["fold"].values
    assert (pd.Series(folds).groupby(family).nunique() == 1).all()
    folds = ir.cross_validate(RIDGE, study, 4, stratify="site", **QUIET)["fold"].values
    assert (pd.crosstab(folds, study.table["site"]) == 10).all(axis=None)
    with pytest.raises(ir.InputError, match="2 groups cannot make 4 folds"):
        ir.cross_validate(RIDGE, study, 4, groups="site")


def test_compare_ranks_on_the_same_subjects_with_the_mean_in_the_table():
    study = scalar()
    study.table["age"] = np.r_[np.nan, np.arange(79)]
    models = {
        "ridge": RIDGE,
        "heavy": ir.ElasticNet("outcome ~ image + age", l1_ratio=0, penalty=3),
    }
    table = ir.compare(models, study, **QUIET)
    assert table.index.tolist() == ["ridge", "heavy", "mean"]
    errors = [
        ir.cross_validate(m, study.subset(slice(1, None)), **QUIET)["error"]
        for m in models.values()
    ]
    gap = errors[1] - errors[0]
    assert table.loc["heavy", "difference"] == pytest.approx(float(gap.mean()))
    assert table.loc["heavy", "difference_se"] == pytest.approx(
        float(gap.std(ddof=1)) / np.sqrt(79)
    )
    with pytest.raises(ir.InputError, match="different outcomes"):
        ir.compare({"a": RIDGE, "b": ir.ElasticNet("age ~ image")}, study)


def test_a_cluster_gives_the_same_result(client):
    here, there = (ir.cross_validate(RIDGE, scalar(), client=c, **QUIET) for c in (None, client))
    xr.testing.assert_allclose(here, there, rtol=1e-12)


@pytest.mark.parametrize("order", [1, -1])
def test_a_binary_outcome_is_scored_alike_however_it_is_coded(order):
    logistic = ir.ElasticNet("outcome ~ image", l1_ratio=0, family="bernoulli")
    models = dict([("linear", RIDGE), ("logistic", logistic)][::order])
    study, coded = scalar(binary=True), scalar(binary=True)
    coded.table["outcome"] += 1
    table = ir.compare(models, coded, **QUIET)
    pd.testing.assert_frame_equal(table, ir.compare(models, study, **QUIET), atol=1e-6)
    assert table.index[-1] == "mean" and table.loc["mean", "auc"] == 0.5
    result = ir.cross_validate(logistic, coded, **QUIET)[
        ["observed", "mean", "fold"]
    ].to_dataframe()
    assert table.loc["logistic", "log_loss"] == pytest.approx(
        log_loss(result["observed"], result["mean"]), rel=1e-3
    )
    folds = [part for _, part in result.groupby("fold")]
    areas = [roc_auc_score(part["observed"], part["mean"]) for part in folds]
    pairs = [part["observed"].sum() * (1 - part["observed"]).sum() for part in folds]
    assert table.loc["logistic", "auc"] == pytest.approx(np.average(areas, weights=pairs))


def test_binary_images_too_large_for_memory_are_compared_alike(monkeypatch):
    rng, folds = np.random.default_rng(0), np.arange(200) % 2
    x = rng.normal(size=200)
    images = 1.0 * (x[:, None] + rng.logistic(size=(200, 12)) > 0)
    study = ir.Study({"y": images}, {"x": x})
    models = {name: ir.MassUnivariate("y ~ x", family=name) for name in ("bernoulli", "gaussian")}
    expected = ir.compare(models, study, folds, progress=False)
    monkeypatch.setattr(validation, "available_memory", lambda: 0)
    found = ir.compare(models, study, folds, progress=False)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    rates = np.array([images[folds != fold].mean(axis=0) for fold in folds])
    by_hand = -np.log(np.where(images == 1, rates, 1 - rates)).mean()
    assert found.loc["mean", "log_loss"] == pytest.approx(by_hand)
