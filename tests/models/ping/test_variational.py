"""The variational fit against NumPyro and against the exact posterior, and as a user meets it."""

import json
from dataclasses import replace
from functools import cache, partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from scipy import special, stats

import imagereg as ir
from imagereg.components.marginal_ridge import MarginalRidge
from imagereg.inference.settings import Settings
from imagereg.models.ping import collapsed, program, vi
from imagereg.models.ping.structure import Factors, Normals
from imagereg.results.container import group
from imagereg.runtime.arrays import to_device
from imagereg.runtime.stopping import Interrupted, stopping_when
from imagereg.simulate.ping import ping_image_on_scalar, ping_scalar_on_image
from imagereg.spatial.matern import restrict
from tests.contract.cases.ping import image, scalar, visits

pytestmark = pytest.mark.filterwarnings(
    "ignore::imagereg.ImageregWarning", "ignore:Estimated shape"
)

VI = {"method": "vi", "progress": False}


CASES = {
    "scalar-on-image": (ir.PING("outcome ~ image + site"), scalar),
    "image-on-scalar": (ir.PING("image ~ time", padding=1), visits),
    "image-on-image": (ir.PING("outcome ~ image", controls="age"), image),
}


@cache
def fitted(kind, components=3):
    model, study = replace(CASES[kind][0], components=components), CASES[kind][1]()
    return model, study, model.fit(study, **VI)


@cache
def program_and_guide(kind):
    model, study, _ = fitted(kind)
    return model.program(study), model.guide(study)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_the_reported_elbo_is_numpyros(kind, x64):
    model, study, idata = fitted(kind)
    if "stacking" in idata.attrs["adjustments"]:
        idata = model.fit(study, adjust=False, **VI)
    trace = group(idata, "sample_stats")["elbo"]
    assert idata.attrs["converged"]
    assert trace["iteration"][-1] == json.loads(idata.attrs["details"])["iterations"]
    bound, own = program_and_guide(kind)

    def one(key):
        sites = handlers.trace(handlers.seed(own, key)).get_trace()
        drawn = handlers.trace(handlers.replay(bound, sites)).get_trace()
        return -Trace_ELBO().loss(key, {}, bound, own), drawn["coef"]["value"]

    values, coef = jax.jit(lambda keys: jax.lax.map(one, keys))(
        jax.random.split(jax.random.key(5), 2000)
    )
    # The fit's own estimate rests on at least 1,000 draws.
    assert abs(values.mean() - float(trace[-1])) < 4 * values.std() * (1 / 2000 + 1 / 1000) ** 0.5
    maps = ir.maps(idata)
    assert (abs(coef.mean(axis=0) - maps["mean"].values) < 0.2 * maps["sd"].values).all()


def test_the_guide_runs_under_svi(x64):
    idata = fitted("image-on-scalar")[2]
    svi = SVI(*program_and_guide("image-on-scalar"), optax.adam(1e-3), Trace_ELBO())
    start = jax.jit(svi.init)(jax.random.key(0))
    result = svi.run(None, 200, progress_bar=False, init_state=start)
    gap = result.losses.mean() + float(group(idata, "sample_stats")["elbo"][-1])
    assert abs(gap) < result.losses.std()
    first = svi.get_params(start)
    assert all((result.params[name] != first[name]).any() for name in first)


def approximated(kind):
    return to_device(*program_and_guide(kind)[1].args)


def test_the_gradient_is_the_automatic_one_and_with_probes_is_so_on_average(x64, monkeypatch):
    fit = approximated("scalar-on-image")
    normals = Normals.draw(jax.random.key(0), fit.factors)

    def exact(normals):
        draw = fit.transform(normals)
        return draw.log_ratio(normals) + collapsed.collapse(fit.data, draw)[0]

    def slope(function, *arguments):
        value, gradient = jax.value_and_grad(function)(normals, *arguments)
        return value, jnp.concatenate([part.ravel() for part in gradient])

    value, gradient = jax.jit(lambda: slope(exact))()
    ours = jax.jit(lambda: slope(fit.log_weight))()
    np.testing.assert_allclose(ours[0], value, rtol=1e-6)
    np.testing.assert_allclose(ours[1], gradient, atol=1e-4 * abs(gradient).max())

    monkeypatch.setattr(collapsed, "_SMALL", 0)
    keys = jax.random.split(jax.random.key(1), 400)
    values, probed = jax.jit(lambda: jax.lax.map(partial(slope, fit.log_weight), keys))()
    np.testing.assert_allclose(values, value, rtol=1e-6)
    assert probed.std(axis=0).max() > 0.01
    assert (abs(probed.mean(axis=0) - gradient) <= 4.5 * probed.std(axis=0) / 20 + 1e-5).all()


@pytest.mark.parametrize("kept", [(3, 4), (7, 8)])
def test_a_corner_of_frequencies_is_drawn_from_its_conditional(kept, x64):
    fit = approximated("scalar-on-image")
    data, space = fit.data, fit.data.prior.space
    draw = jax.jit(fit.transform)(Normals.draw(jax.random.key(0), fit.factors))
    corner = np.arange(space.rank).reshape(space.shape)[: kept[0], : kept[1]]
    given = jax.jit(lambda normals: collapsed.first_components(data, draw, normals, corner))
    normals = np.random.default_rng(0).normal(size=(1, space.rank))
    normals[:, corner.ravel()] = 0
    (white,), log_volume, evidence = given(normals)

    sd = program.noise_sd(draw.noise[0])
    design = data.images[0] * draw.product @ space.colour(draw.root[0], jnp.eye(space.rank)).T
    inside, rest = design[:, corner.ravel()], data.outcome - design @ normals[0]
    precision = np.eye(corner.size) + inside.T @ inside / sd**2
    normals[0, corner.ravel()] = np.linalg.solve(precision, inside.T @ rest / sd**2)
    np.testing.assert_allclose(white, normals[0], atol=1e-4)
    np.testing.assert_allclose(log_volume, -np.linalg.slogdet(precision)[1] / 2, rtol=1e-5)
    noise = sd**2 * np.eye(len(rest))
    # The two scalar terms are integrated out too.
    freed = 2 * np.log(sd * np.sqrt(2 * np.pi / len(rest)))
    expected = stats.multivariate_normal(cov=inside @ inside.T + noise).logpdf(rest) + freed
    np.testing.assert_allclose(evidence, expected, rtol=1e-5)
    leverage = np.diag(design.T @ np.linalg.solve(design @ design.T + noise, design))
    np.testing.assert_allclose(jax.jit(collapsed.leverages)(data, draw), leverage, atol=1e-5)


def test_a_corner_leaves_out_only_frequencies_that_the_data_says_nothing_of():
    leverage = np.zeros((16, 16))
    leverage[:3, :2] = 1
    assert collapsed.smallest_corner(leverage.ravel(), (16, 16)).shape == (4, 4)
    assert collapsed.smallest_corner(leverage.ravel() + 0.001, (16, 16)) is None


def test_a_gram_matrix_in_blocks_is_the_whole_one(x64):
    design = np.random.default_rng(0).normal(size=(203, 210))
    np.testing.assert_allclose(
        MarginalRidge.of(design, design[:, 0]).gram, design @ design.T, atol=1e-10
    )


@pytest.mark.parametrize("columns", [3, 8])
def test_a_ridge_as_a_map_of_normals_is_its_posterior(columns, x64):
    design, target = np.split(np.random.default_rng(0).normal(size=(5, columns + 1)), [-1], axis=1)
    ridge, covariance = (
        MarginalRidge.of(design, target[:, 0]),
        np.eye(columns) + design.T @ design / 0.25,
    )
    factor, covariance = ridge.evidence(1.0, 0.5)[1], np.linalg.inv(covariance)
    mean, log_volume = ridge.transform(jnp.zeros(columns), 0.5, factor)
    root = jax.jacfwd(lambda normals: ridge.transform(normals, 0.5, factor)[0])(mean)
    np.testing.assert_allclose(mean, covariance @ design.T @ target[:, 0] / 0.25)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)
    np.testing.assert_allclose(log_volume, np.linalg.slogdet(root)[1])
    np.testing.assert_allclose(ridge.undo(mean + root @ design[0], 0.5, factor), design[0])


def exact_given_scores(data):
    """From four scores to the evidence, and the map's mean and variance, under one component."""
    if on_image := isinstance(data, program.ScalarData):
        design, target = data.images[0], data.outcome
        unit, free = data.units.coef[0], data.scalars.shape[1]
    else:
        data = data._replace(dense=None)
        zero, whiten = jnp.zeros((1, data.prior.space.size)), data.whitening.apply
        design = jax.jacfwd(lambda fields: whiten(data.signal(fields)))(zero)[0, :, 0]
        target = whiten(data.rows)[0]
        unit, free = data.units.coef[0] * data.units.damping, 0
    space = data.prior.space
    waves = space.colour(1.0, jnp.eye(space.rank))
    seen_waves, mapped_waves = waves @ design.T, unit * restrict(space, waves)

    def given(scores):
        root = data.prior.root(scores[:3], 1)[:, None]
        seen, mapped = root * seen_waves, root * mapped_waves
        sd = program.noise_sd(scores[3]) if on_image else 1.0
        total, cross = seen.T @ seen + sd**2 * jnp.eye(len(target)), seen.T @ mapped
        evidence = jax.scipy.stats.multivariate_normal.logpdf(target, 0 * target, total)
        gain = jnp.linalg.solve(total, cross)
        variance = jnp.sum(mapped**2, axis=0) - jnp.sum(gain * cross, axis=0)
        return evidence + free * jnp.log(sd), target @ gain, variance

    return jax.jit(lambda scores: jax.lax.map(given, scores))


def mixture(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


NORMALS = special.ndtri(stats.qmc.Sobol(4, seed=0).random(1024))


@cache
def one_component(kind):
    model = replace(CASES[kind][0], components=1, dense=False, errors="classical")
    study = CASES[kind][1]()
    maps = ir.maps(model.fit(study, num_samples=4000, **VI)).isel(term=-1)
    fit = to_device(model._problem(study).approximation(Settings()).fitted)

    def compare(mean, sd):
        """The means' root-mean-square gap in sds, and the sds' ratios."""
        return np.sqrt(np.mean(((maps["mean"].values - mean) / sd) ** 2)), maps["sd"].values / sd

    return fit, exact_given_scores(fit.data), compare


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scalar-on-image", "image-on-scalar"])
def test_one_component_is_exact_given_the_guides_hyperparameters(kind, x64):
    fit, exact, compare = one_component(kind)

    def scores(normals):
        noise = normals[3 : 3 + fit.factors.noise.shape[1]]
        draw = fit.transform(Normals(normals[None, :3], 0 * fit.factors.mean, noise))
        return jnp.append(draw.scores, draw.noise.sum())

    _, means, variances = exact(jax.jit(jax.vmap(scores))(NORMALS))
    gap, ratio = compare(*mixture(np.full(len(means), 1 / len(means)), means, variances))
    assert gap < 0.1
    assert 0.95 < ratio.mean() < 1.05
    assert 0.85 < ratio.min() < ratio.max() < 1.15


@pytest.mark.parametrize("kind", ["scalar-on-image", "image-on-scalar"])
def test_one_component_is_near_the_posterior_over_all_hyperparameters(kind, x64):
    """Their guide is normal and too narrow, which makes the maps' sds a little too small."""
    (_, exact, compare), centre, root = one_component(kind), np.zeros(4), np.eye(4)
    for _ in range(3):  # adaptive importance sampling
        scores = centre + NORMALS @ root.T
        evidence, means, variances = map(np.asarray, exact(scores))
        weights = special.softmax(evidence + np.sum(NORMALS**2 - scores**2, axis=1) / 2)
        centre = weights @ scores
        root = np.linalg.cholesky(2 * np.cov(scores.T, aweights=weights) + 0.01 * np.eye(4))
    assert 1 / np.sum(weights**2) > 100
    gap, ratio = compare(*mixture(weights, means, variances))
    assert gap < 0.15
    assert 0.9 < ratio.mean() < 1.05
    assert 0.75 < ratio.min() < ratio.max() < 1.15


@pytest.mark.parametrize("kind", CASES)
def test_the_result_has_all_that_the_first_releases_sampler_gave(kind):
    idata = fitted(kind)[2]
    expected = {
        "posterior": "coef sigma scale range smoothness scalar_coef",
        "maps": "mean sd lower upper q_value scalar_mean",
        "log_likelihood": "outcome",
        "posterior_predictive": "outcome",
    }
    if kind != "scalar-on-image":
        noise = "noise_range noise_smoothness noise_nugget noise_broad_share"
        expected["posterior"] = f"coef sigma scale range smoothness {noise}"
        expected["maps"] = "mean sd lower upper q_value noise_sd"
        expected["sample_stats"] = "solver_iterations solver_failures"
    for name, variables in expected.items():
        assert set(variables.split()) <= set(group(idata, name))
    assert np.isfinite(az.loo(idata).se)
    page = ir.report(idata).html
    assert "evidence lower bound" in page
    assert "variational inference" in page


def test_the_methods_paragraph_states_the_prior_its_values_and_the_errors():
    model, _, idata = fitted("image-on-scalar")
    text, length = model._describe(idata), float(group(idata, "posterior")["range"].median())
    for part in (
        "product of 3",
        f"range {length:.3g}",
        "dense",
        "held fixed",
        "sandwich",
        "t tail",
    ):
        assert part in text
    # The first release recorded no kind of errors, and had classical ones.
    older, options = idata.copy(), json.loads(idata.attrs["options"])
    del options["errors"]
    older.attrs = idata.attrs | {"options": json.dumps(options)}
    assert "classical" in model._describe(older)
    assert "sandwich" not in model._describe(older)


@pytest.mark.parametrize("large", [False, True])
def test_float32_gives_the_same_maps(large, monkeypatch):
    """Only large images are fitted in float32. One component has one optimum to compare."""
    model, study, idata = fitted("scalar-on-image", 1) if large else fitted("scalar-on-image")
    if large:
        monkeypatch.setattr(collapsed, "_SMALL", 0)
    double, single = ir.maps(idata), ir.maps(model.fit(study, dtype="float32", **VI))
    assert (abs(single["mean"] - double["mean"]) < 0.25 * double["sd"]).all()
    np.testing.assert_allclose(single["sd"].mean(), double["sd"].mean(), rtol=0.05)


def test_the_default_is_variational_above_2000_locations_unless_chains_are_asked_for():
    def method(side, model=ir.PING("outcome ~ image"), **options):  # noqa: B008
        study = ping_scalar_on_image(5, side=side).study
        return model._default_method(model._prepare(study), options)

    assert [method(44), method(45)] == ["gibbs", "vi"]
    assert method(44, optimizer=optax.adam(0.1)) == "vi"
    for name, value in (("num_chains", 2), ("num_warmup", 0), ("num_samples", 10)):
        assert method(45, **{name: value}) == "gibbs"


def test_a_fit_that_is_cut_short_or_cannot_move_says_so():
    model, study, _ = fitted("scalar-on-image")
    with pytest.warns(ir.ImageregWarning, match="did not converge in 60 iterations"):
        assert not replace(model, max_iterations=60).fit(study, **VI).attrs["converged"]
    with pytest.warns(ir.ImageregWarning, match="gradient is not zero"):
        assert not model.fit(study, optimizer=optax.set_to_zero(), **VI).attrs["converged"]


@pytest.mark.parametrize(("score", "slope", "drift"), [(3.0, -1, 0), (3.0, 1, 100), (1.0, -1, 100)])
def test_only_a_smoothness_that_presses_on_its_limit_may_keep_a_gradient(score, slope, drift):
    factors = Factors(np.array([[0, 0, score]]), *[None] * 6)
    sums = np.array([[0, 0, 100.0 * slope]]), np.zeros(1)
    state = vi.State(factors, *[None] * 6, sums, (np.full((1, 3), 100.0), np.ones(1)))
    assert vi.drift(state) == (drift, 0)


def test_a_stopped_fit_resumes_to_the_same_result(tmp_path):
    model, study, whole = fitted("image-on-scalar")
    path = tmp_path / "fit.state"
    with stopping_when(path.exists), pytest.raises(Interrupted):
        model.fit(study, checkpoint=path, **VI)
    resumed = model.fit(study, checkpoint=path, **VI)
    for name in ("posterior", "sample_stats"):
        assert group(resumed, name).equals(group(whole, name))


def test_sampled_noise_has_no_guide():
    with pytest.raises(ir.InputError, match="holds the noise fixed"):
        ir.PING("image ~ time", large_scale=2).fit(visits(), **VI)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_step_at_a_lesions_rim_is_not_taken_from_its_height():
    """Without a white part, this map is too low by a third of the step, and covers 0.7."""
    study, truth = ping_image_on_scalar(margin=0, seed=2)
    idata = ir.PING("image ~ time").fit(study, num_samples=400, **VI)
    summary = ir.maps(idata).sel(term="time")
    slope = truth["coef"].values[-1]
    error, inside = summary["mean"].values - slope, slope != 0
    assert abs(error[inside].mean() - error[~inside].mean()) < 0.015
    assert ((summary["lower"] <= slope) & (slope <= summary["upper"]))[inside].mean() > 0.9
