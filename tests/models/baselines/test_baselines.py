import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn import linear_model, metrics

import imagereg as ir

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("formula", ["scan ~ age", "scan ~ age + rest"])
def test_mass_univariate_equals_statsmodels(formula):
    table = {"age": RNG.normal(50, 9, 25), "dose": RNG.normal(size=25)}
    study = ir.Study({"scan": RNG.normal(size=(25, 4)), "rest": RNG.normal(size=(25, 4))}, table)
    idata = ir.MassUnivariate(formula, controls="dose", errors="classical").fit(
        study, num_samples=4000
    )
    summary, predicted = (
        ir.maps(idata, 0.9).isel(location=2),
        ir.predict(idata, study).isel(location=2),
    )
    local = [study.images["rest"][:, 2]] if "rest" in formula else []
    fit = sm.OLS(
        study.images["scan"][:, 2],
        np.column_stack([np.ones(25), table["age"], *local, table["dose"]]),
    ).fit()
    np.testing.assert_allclose(summary["t"], fit.tvalues[:-1])
    np.testing.assert_allclose(summary["p_value"], fit.pvalues[:-1])
    np.testing.assert_allclose(summary["lower"], fit.conf_int(0.1)[:-1, 0])
    np.testing.assert_allclose(predicted["upper"], fit.get_prediction().conf_int(obs=True)[:, 1])
    below = (idata.posterior["coef"].isel(location=2) < summary["lower"]).mean(("chain", "draw"))
    np.testing.assert_allclose(below, 0.05, atol=0.015)


@pytest.mark.filterwarnings("ignore::imagereg.ImageregWarning")
def test_t_maps_of_the_real_cohorts_equal_statsmodels(shared):
    import nibabel as nib

    emotion, caudate = shared / "data" / "emotion", shared / "data" / "caudate"
    study = ir.load_study(emotion / "X_Y_data.txt", {"con": emotion / "con_*"}, match="order")
    idata = ir.MassUnivariate("con ~ Y_Reappraisal_Success").fit(study, num_samples=1)
    assert "row 16" in idata.attrs["notes"]
    t_map = ir.to_image(idata, stat="t")
    values = np.array(
        [nib.load(path).get_fdata()[20, 30, 15, 0] for path in sorted(emotion.glob("*.img"))]
    )
    fit = sm.OLS(
        values, sm.add_constant(np.loadtxt(emotion / "X_Y_data.txt", skiprows=1)[:, 1])
    ).fit()
    assert t_map.get_fdata()[20, 30, 15] == pytest.approx(fit.tvalues[1], rel=1e-5)

    study = ir.load_study(
        caudate / "participants.tsv",
        {"th": "thickness/*.gii"},
        mesh=caudate / "left_caudate.surf.gii",
    )
    t_map = ir.to_image(ir.MassUnivariate("th ~ age").fit(study, num_samples=1), stat="t")
    values = np.array(
        [nib.load(path).agg_data()[77] for path in sorted(caudate.glob("thickness/*"))]
    )
    fit = sm.OLS(values, sm.add_constant(study.table["age"].to_numpy()), missing="drop").fit()
    assert t_map.agg_data()[77] == pytest.approx(fit.tvalues[1], rel=1e-5)


@pytest.mark.parametrize("locations", [20, 90])
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_elastic_net_equals_scikit_learn(l1_ratio, locations):
    images = RNG.normal(3, 2, (50, locations))
    outcome = images[:, :3].sum(axis=1) + RNG.normal(size=50)
    study = ir.Study({"scan": images}, {"y": outcome})
    idata = ir.ElasticNet("y ~ scan", l1_ratio=l1_ratio, penalty=0.05).fit(study)
    spread, scale = np.sqrt(images.var(axis=0, ddof=1).mean()), outcome.std(ddof=1)
    solver = (
        linear_model.ElasticNet(0.05, l1_ratio=l1_ratio, tol=1e-10)
        if l1_ratio
        else linear_model.Ridge(0.05 * 50)
    )
    solver.fit(images / spread, outcome / scale)
    np.testing.assert_allclose(ir.maps(idata)["mean"][0], solver.coef_ * scale / spread, atol=5e-3)
    np.testing.assert_allclose(
        ir.predict(idata, study)["mean"], scale * solver.predict(images / spread), atol=0.03
    )


def test_elastic_net_discoveries_keep_their_rate_on_independent_pixels():
    false, found = 0, 0
    for seed in range(10):
        study, truth = ir.simulate.stcar_scalar_on_image(
            150, shape=(14, 14), pattern="triangle", seed=seed
        )
        selected = ir.discoveries(
            ir.ElasticNet("outcome ~ image").fit(study, num_samples=2), 0.1
        ).values
        false, found = false + np.sum(truth["coef"].values[selected] == 0), found + selected.sum()
    assert found > 150
    assert false / found < 0.15


@pytest.mark.parametrize("terms", ["age", "0 + age"])
def test_the_mean_image_and_its_test_ignore_the_right_side(terms):
    age = np.linspace(20, 80, 25)
    study = ir.Study({"scan": age[:, None] + RNG.normal(size=(25, 4))}, {"age": age})
    idata, alone = (ir.MeanImage(f"scan ~ {own}").fit(study) for own in (terms, "1"))
    np.testing.assert_allclose(ir.maps(idata)["mean"][0], study.images["scan"].mean(axis=0))
    assert idata.attrs["details"] == alone.attrs["details"]


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_the_logistic_elastic_net_equals_statsmodels(l1_ratio):
    rng = np.random.default_rng(0)
    images, age = 5 + rng.normal(size=(120, 10)), rng.normal(size=120)
    outcome = 1 * (images[:, 0] - images[:, 1] + age + rng.logistic(size=120) > 0)
    study = ir.Study({"x": images}, {"y": outcome + 1, "age": age})
    model = ir.ElasticNet("y ~ x + age", l1_ratio=l1_ratio, penalty=0.03, family="bernoulli")
    idata, scalars = model.fit(study, num_samples=4000), sm.add_constant(age)
    left = images - scalars @ np.linalg.lstsq(scalars, images)[0]
    design = np.c_[scalars, left / np.sqrt(np.sum(left**2) / (118 * 10))]
    expected = sm.GLM(outcome, design, sm.families.Binomial()).fit_regularized(
        alpha=np.r_[0, 0, np.full(10, 0.03)], L1_wt=l1_ratio, cnvrg_tol=1e-10
    )
    predicted = ir.predict(idata, study)
    np.testing.assert_allclose(predicted["mean"], expected.predict(design), atol=2e-3)
    if l1_ratio == 0:
        weights = expected.predict(design) * (1 - expected.predict(design))
        precision = design.T * weights @ design + np.diag(np.r_[0, 0, np.full(10, 120 * 0.03)])
        sd = np.sqrt(np.diag(design @ np.linalg.solve(precision, design.T)))
        width = special.logit(predicted["upper"]) - special.logit(predicted["lower"])
        np.testing.assert_allclose(width, 2 * 1.96 * sd, rtol=0.08)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_the_logistic_penalty_tunes_itself_with_more_locations_than_subjects(l1_ratio):
    study, _ = ir.simulate.stcar_scalar_on_image(
        1100, shape=(12, 12), pattern="disc", binary=True, smoothness=1
    )
    model = ir.ElasticNet("outcome ~ image", l1_ratio=l1_ratio, family="bernoulli")
    idata = model.fit(study.subset(np.arange(100)))
    chance = ir.predict(idata, study)["mean"][100:]
    assert idata.attrs["converged"]
    assert metrics.log_loss(study.table["outcome"][100:], chance) < 0.45


def test_the_elastic_nets_corridor_warns_that_it_has_no_coverage():
    study, _ = ir.simulate.stcar_scalar_on_image(60, shape=(6, 6))
    idata = ir.ElasticNet("outcome ~ image").fit(study)
    for result in (idata, ir.contrast(idata, "2 * image")):
        with pytest.warns(ir.ImageregWarning, match="no stated coverage"):
            ir.corridor(result)
