"""The default model for an image outcome, on dense effects in noise with shared patterns."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import imagereg as ir
from benchmarks import cohorts
from imagereg.components import dense_prior
from imagereg.models.stcar import program
from imagereg.models.stcar.image_on_scalar import gibbs as gibbs_image
from imagereg.models.stcar.image_on_scalar.maps import Maps
from imagereg.runtime.arrays import to_device
from imagereg.simulate.simulation import smooth_noise
from tests.models.stcar.test_gibbs import prior_state, small

QUIET = {"progress": False}
DOMAIN = ir.Domain.grid(np.ones((16, 16), bool))
PATTERNS = np.r_[np.ones((1, 256)), 0.4 * smooth_noise(np.random.default_rng(9), 3, DOMAIN, 3)]
PATCH = 1.0 * (np.linalg.norm(DOMAIN.coords - 4, axis=1) < 2.5)
# Thinning everywhere, mostly along the patterns in which people differ anyway.
THINNING = -0.45 * PATTERNS[0] + 0.25 * PATTERNS[1]
MODEL = ir.STCAR("y ~ x")


def cohort(truth, seed, n=80):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    images = np.outer(x, truth) + rng.normal(size=(n, 4)) @ PATTERNS + rng.normal(size=(n, 256))
    return ir.Study({"y": 3 + images}, pd.DataFrame({"x": x}), DOMAIN)


def scores(truth, seeds):
    """Pooled over seeds: error over least squares', coverage, and the two tests' discoveries."""
    rows = []
    for seed in seeds:
        study = cohort(truth, seed)
        with warnings.catch_warnings(action="error", category=ir.ImageregWarning):
            # With so few shared patterns in the noise, some people are far out by chance.
            warnings.filterwarnings("ignore", "y: possible outliers")
            idata = MODEL.fit(study, **QUIET)
        own, found = ir.maps(idata).sel(term="x"), ir.discoveries(idata).sel(term="x").values
        plain = stats.linregress(study.table["x"].to_numpy()[:, None], study.images["y"], axis=0)
        assert ((own["lower"] * own["upper"] > 0) & (own["mean"] * own["adjusted_z"] > 0))[
            found
        ].all()
        rows.append(
            {
                "error": np.mean((own["mean"].values - truth) ** 2),
                "plain_error": np.mean((plain.slope - truth) ** 2),
                "coverage": ((own["lower"] <= truth) & (truth <= own["upper"]))[truth != 0]
                .mean()
                .item(),
                "false": np.sum(found & (truth == 0)) / max(found.sum(), 1),
                "power": found[truth != 0].mean(),
                "plain_power": (stats.false_discovery_control(plain.pvalue) <= 0.05)[
                    truth != 0
                ].mean(),
                "dense_share": json.loads(idata.attrs["details"])["dense_share"]["x"],
            }
        )
    return pd.DataFrame(rows).mean()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_dense_effect_is_kept_and_a_sparse_one_is_sharpened():
    dense, sparse = scores(THINNING, range(8)), scores(0.6 * PATCH, range(8))
    assert dense["error"] < 0.9 * dense["plain_error"]
    assert sparse["error"] < 0.4 * sparse["plain_error"]
    assert min(dense["coverage"], sparse["coverage"]) > 0.85
    assert sparse["false"] < 0.07
    assert sparse["power"] > 1.1 * sparse["plain_power"]
    assert sparse["dense_share"] < 0.3 < 0.9 < dense["dense_share"]


@pytest.mark.optimised
def test_the_mean_of_a_weak_dense_effect_is_not_shrunk():
    for seed in range(3):
        study = cohort(0.6 * THINNING, seed)
        own = ir.maps(MODEL.fit(study, num_samples=100, **QUIET))["mean"].sel(term="x")
        plain = stats.linregress(study.table["x"], study.images["y"].mean(axis=1))
        assert own.mean() == pytest.approx(plain.slope, rel=0.05)


@pytest.mark.optimised
def test_the_papers_model_loses_a_dense_effect_and_says_so():
    with pytest.warns(ir.ImageregWarning, match="The data contradicts the map of x"):
        idata = ir.STCAR("y ~ x", dense=False).fit(cohort(THINNING, 0), **QUIET)
    page = ir.report(idata).html
    assert page.index("The data contradicts") < page.index("The fit converged") < page.index("<h2>")
    assert page.index("<h3><code>x") < page.index("<summary>The intercept")
    assert "<h3><code>Intercept" not in page


def test_the_likelihood_of_the_variational_methods_is_the_programs(x64):
    model, study = small("image")
    data = to_device(model._problem(study).sampler()[1])
    state = prior_state(jax.random.key(0), data)._replace(noise_variance=jnp.ones(()))
    likelihood, nugget, sites = data.likelihood, data.prior.hyper.nugget, state._asdict()
    # Given the field, the program is normal in the rest, so its mode is the posterior mean.
    free = {name: sites[name] for name in ("jitter", "dense", "subject_effect")}
    start, unravel = jax.flatten_util.ravel_pytree(free)

    def density(values):
        return log_density(program.image_on_scalar, (data,), {}, sites | unravel(values))[0]

    step = np.linalg.solve(jax.jit(jax.hessian(density))(start), jax.jit(jax.grad(density))(start))
    mode = state._replace(**unravel(start - step))
    effect = gibbs_image.coef_of(state._replace(jitter=0.0), data.prior.hyper)
    message, _ = likelihood.message(effect, nugget**2, ())
    exact = gibbs_image.coef_of(mode, data.prior.hyper)
    np.testing.assert_allclose(message.posterior_mean, exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.optimised
def test_every_method_agrees_with_the_sampler(tuned_once):
    study = cohort(THINNING + 0.6 * PATCH, 1)
    study.table["w"] = study.table["x"] + np.random.default_rng(2).normal(size=80)
    model = ir.STCAR("y ~ x + w")
    exact = ir.maps(model.fit(study, method="gibbs", num_warmup=300, num_samples=700, **QUIET))
    for method, narrowest in (("ep", 0.9), ("cavi", 0.75), ("ssvi", 0.75)):
        idata = model.fit(study, method=method, **QUIET)
        own, draws = ir.maps(idata), idata.posterior["coef"]
        assert (((own["mean"] - exact["mean"]) / exact["sd"]) ** 2).mean() < 0.3**2, method
        ratio = (own["sd"] / exact["sd"]).mean("location")
        assert narrowest < ratio.min() <= ratio.max() < 1.1, method
        np.testing.assert_allclose(
            (draws.std(("chain", "draw")) / own["sd"]).mean("location"), 1, atol=0.06
        )


def test_the_averaged_prior_gives_the_mixtures_posterior_mean_and_spread():
    rng = np.random.default_rng(0)
    levels = np.array([30.0, 6, 2, 1])
    drawn, seen = (
        dense_prior.candidates(levels, rng.normal(size=(4, 4)), 100.0, np.ones(4)),
        np.array([14.0, 1, -3, 0]),
    )
    chances = dense_prior.posterior(drawn, seen, levels, sparse_size=0.0)
    averaged = dense_prior.averaged_covariance(drawn, chances, levels)
    likely, solved = dense_prior.disagreement(drawn, chances, seen, levels)
    drawn = np.einsum("ck,ka,kb->cab", drawn.weights, *2 * [drawn.directions]) + (
        drawn.diagonal[:, None] * np.eye(4)
    )
    totals = drawn[1:] + np.diag(levels)
    weights = np.array([stats.multivariate_normal(cov=total).pdf(seen) for total in totals])
    means = [
        own @ np.linalg.solve(total, seen) for own, total in zip(drawn[1:], totals, strict=True)
    ]
    np.testing.assert_allclose(
        averaged @ np.linalg.solve(averaged + np.diag(levels), seen),
        weights @ means / weights.sum(),
        atol=1e-4,
    )
    np.testing.assert_allclose(
        np.cov(levels * solved, rowvar=False, aweights=likely, bias=True),
        np.cov(means, rowvar=False, aweights=weights, bias=True),
        atol=1e-3,
    )


def test_the_priors_uncertainty_widens_the_draws_and_the_sds_alike(monkeypatch):
    monkeypatch.setattr(Maps, "copula", lambda _: None)
    monkeypatch.setattr(ir.STCAR, "_is_stacked", lambda *_: False)
    study = cohort(0.3 * THINNING, 0)
    study.table["x"] += 3
    fits = [MODEL.fit(study, num_samples=4000, adjust=own, **QUIET) for own in (False, True)]
    plain, adjusted = map(ir.maps, fits)
    assert json.loads(fits[1].attrs["adjustments"]) == ["noise copula", "prior uncertainty"]
    np.testing.assert_array_equal(adjusted["mean"], plain["mean"])
    moves = (fits[1]["posterior"]["coef"] - fits[0]["posterior"]["coef"]).values[0]
    added = (adjusted["sd"] ** 2 - plain["sd"] ** 2).mean("location")
    np.testing.assert_allclose(moves.var(axis=0).mean(axis=1), added, 0.15)
    # The fitted mean of the images does not depend on the prior.
    np.testing.assert_allclose(moves[:, 0], -study.table["x"].mean() * moves[:, 1], atol=1e-6)


@pytest.mark.filterwarnings("ignore::imagereg.ImageregWarning")
@pytest.mark.parametrize(
    ("width", "options"),
    [(1, {}), (0, {"adjust": False}), (0, {"method": "gibbs", "num_samples": 200})],
)
def test_the_draws_of_a_regions_mean_have_the_error_of_the_subjects_averages(width, options):
    rng, x = np.random.default_rng(0), np.tile([-1.0, 1.0], 40)
    noise = rng.normal(size=(80, 4)) @ PATTERNS / 2 + smooth_noise(rng, 80, DOMAIN, width)
    # A rough map is hardly shrunk, so its error is that of least squares too.
    study = ir.Study({"y": noise + np.outer(x, rng.normal(size=256))}, {"x": x}, DOMAIN)
    idata = MODEL.fit(study, **options, **QUIET)
    draws = np.concatenate(idata["posterior"]["coef"].values)

    def squares(images):
        return images.reshape(*images.shape[:-1], 4, 4, 4, 4).mean(axis=(-3, -1))

    ratios = squares(draws).std(axis=0) / (squares(noise).std(axis=0) / np.sqrt(80))
    np.testing.assert_allclose(ratios.mean(axis=(1, 2)), 1, 0.12)
    np.testing.assert_allclose((draws.std(axis=0) / ir.maps(idata)["sd"]).mean("location"), 1, 0.04)


@pytest.mark.optimised
def test_repeated_visits_with_gaps():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    table = pd.DataFrame(
        {"id": person, "visit": np.tile([0, 1, 2], 40), "trait": rng.normal(size=40)[person]}
    )
    own = 3 * rng.normal(size=(40, 4)) @ PATTERNS + rng.normal(size=(40, 256))
    truth = -0.2 - 0.3 * PATCH
    images = own[person] + np.outer(table["visit"], truth) + 0.5 * rng.normal(size=(120, 256))
    images[:18, 200:] = np.nan
    study, formula = ir.Study({"y": images}, table, DOMAIN), "y ~ visit + trait + (1 | id)"
    idata = ir.STCAR(formula).fit(study, **QUIET)
    visit, trait = (ir.maps(idata).sel(term=term) for term in ("visit", "trait"))
    # The person's map cancels within a person, which leaves this error for least squares.
    assert np.sqrt(np.mean((visit["mean"] - truth) ** 2)) < 0.8 * 0.5 / np.sqrt(80)
    assert ((visit["lower"] <= truth) & (truth <= visit["upper"])).mean() > 0.9
    assert (trait["lower"] * trait["upper"] <= 0).mean() > 0.9
    found, plain = (
        ir.discoveries(fit).mean("location")
        for fit in (idata, ir.MassUnivariate(formula).fit(study))
    )
    assert found.sel(term="visit") >= plain.sel(term="visit") > 0.85
    assert found.sel(term="trait") == 0
    assert visit["count"].values[[0, -1]].tolist() == [120, 102]


@pytest.mark.parametrize(("subjects", "locations"), [(6, 40), (30, 1), (30, 3)])
def test_tiny_studies(subjects, locations):
    rng = np.random.default_rng(0)
    x = rng.normal(size=subjects)
    study = ir.Study({"y": 5 * x[:, None] + rng.normal(size=(subjects, locations))}, {"x": x})
    own = ir.maps(MODEL.fit(study, **QUIET)).sel(term="x")
    assert (abs(own["mean"] - 5) < 4 * own["sd"]).all()
    assert own["sd"].max() < 3 / np.linalg.norm(x - x.mean())


@pytest.mark.slow
@pytest.mark.optimised
def test_smooth_noise_in_a_small_variable_group_is_seldom_discovered():
    patient, found = np.repeat([1.0, 0], [16, 64]), 0
    for seed in range(20):
        noise = smooth_noise(np.random.default_rng(seed), 80, DOMAIN, 1.5) * (1 + patient[:, None])
        idata = MODEL.fit(ir.Study({"y": noise}, {"x": patient}, DOMAIN), num_samples=100, **QUIET)
        found += ir.discoveries(idata).sel(term="x").any().item()
    assert found <= 2


@pytest.mark.optimised
def test_on_cortical_thickness_only_the_papers_model_is_contradicted(shared):
    study = cohorts.nspn("thickness")
    with pytest.warns(ir.ImageregWarning, match="contradicts the map of age_scan: .* above least"):
        ir.STCAR("y ~ age_scan", controls="male + wbic", dense=False).fit(study, **QUIET)
    idata = ir.STCAR("y ~ age_scan", controls="male + wbic").fit(study, **QUIET)
    assert json.loads(idata.attrs["details"])["contradictions"] == []


def test_an_effect_that_resembles_the_noise_is_found_as_by_least_squares(shared):
    study = cohorts.caudate()
    fits = (M("thickness ~ age").fit(study, progress=False) for M in (ir.STCAR, ir.MassUnivariate))
    own, plain = (ir.discoveries(idata).sel(term="age").values for idata in fits)
    assert plain.sum() > 200
    assert own[plain].mean() > 0.9


@pytest.mark.optimised
def test_patches_of_smooth_noise_leave_the_adjusted_tests_tail_at_its_rate():
    domain, patient = ir.Domain.grid(np.ones((24, 24), bool)), np.repeat([1.0, 0], [20, 100])
    small = []
    for seed in range(12):
        noise = smooth_noise(np.random.default_rng(seed), 120, domain, 1.5) * (1 + patient[:, None])
        idata = MODEL.fit(ir.Study({"y": noise}, {"x": patient}, domain), num_samples=10, **QUIET)
        small.append(ir.maps(idata)["p_value"].sel(term="x") < 0.002)
    assert np.mean(small) < 2 * 0.002
