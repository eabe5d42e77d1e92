"""The Gibbs sampler against the NumPyro program."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import special, stats

import imagereg as ir
from imagereg.components.noise.factors import Factors
from imagereg.models.lasir import gibbs
from imagereg.models.lasir.mixture import GATE_SCALE
from imagereg.models.lasir.program import lasir, standardised
from imagereg.simulate.lasir import lasir_cube
from tests.kit.samplers import assert_conditional, assert_geweke, assert_matches_nuts, joint_density

pytestmark = pytest.mark.usefixtures("x64")


@cache
def small():
    model = ir.LASIR("image ~ x", controls="z", degree=1)
    inputs = model._problem(lasir_cube(12, shape=(6,)).study).inputs
    data = standardised(inputs, np.full((12, 3), 1 / 3))
    # Small terms keep the prior's groups close together, so that the labels move.
    return data._replace(terms=data.terms / 30, shared=data.shared / 30)


def prior_state(key):
    trace = handlers.trace(handlers.seed(lasir, key)).get_trace(small())
    return gibbs.State(*(trace[name]["value"] for name in gibbs.State._fields))


def fresh_data(key, state):
    trace = handlers.trace(handlers.substitute(lasir, state._asdict())).get_trace(small())
    return small()._replace(scores=trace["outcome"]["fn"].sample(key))


@cache
def drawn():
    state = jax.jit(prior_state)(jax.random.key(0))
    data = jax.jit(fresh_data)(jax.random.key(1), state)
    return state, data, partial(lasir, data)


def statistics(state, data):
    joint = gibbs.log_joint(state, data)
    return state._asdict() | {
        "fit": jnp.take_along_axis(joint, state.labels[:, None], 1).sum(),
        "gate": jax.nn.log_softmax(data.gate @ state.logit.T)[jnp.arange(12), state.labels].sum(),
        "standard": state.deviation**2 / state.variance,
    }


def test_labels_conditional():
    state, data, program = drawn()
    joint = gibbs.log_joint(state, data)
    assert_conditional(program, state._asdict(), "labels", dist.Categorical(logits=joint), draws=6)
    with pytest.raises(AssertionError, match="gap"):
        wrong = dist.Categorical(logits=joint - data.gate @ state.logit.T)
        assert_conditional(program, state._asdict(), "labels", wrong, draws=6)


def test_variances_and_coefficients_conditional():
    state, data, program = drawn()
    noise, unit = jax.jit(gibbs.regression_conditional)(state.labels, data)
    rng, gaps = np.random.default_rng(0), []
    for _ in range(3):
        variance, coef = rng.gamma(2, size=2), rng.normal(size=(7, 2))
        root = np.sqrt(variance)[:, None, None] * unit.scale_tril
        own = noise.log_prob(variance) + dist.MultivariateNormal(
            unit.mean, scale_tril=root
        ).log_prob(coef.T)
        moved = state._replace(
            deviation=coef[:6].reshape(3, 2, 2), shared=coef[6:], variance=variance
        )
        gaps.append(joint_density(program, moved._asdict()) - float(own.sum()))
    assert np.ptp(gaps) < 1e-6


def test_logit_conditional():
    """Given ω, the joint is the program's times the Pólya-gamma tilt cosh(ψ/2) exp(−ωψ²/2)."""
    state, data, program = drawn()
    rng, gaps = np.random.default_rng(0), []
    weight = rng.gamma(1, size=12)
    conditional = gibbs.logit_conditional(1, state.logit, state.labels, weight, data.gate)
    for value in rng.normal(0, GATE_SCALE, (3, 2)):
        odds = data.gate @ value - special.logsumexp(data.gate @ state.logit[::2].T, axis=1)
        joint = joint_density(program, state._asdict() | {"logit": state.logit.at[1].set(value)})
        tilt = np.sum(np.log(np.cosh(odds / 2)) - weight * odds**2 / 2)
        gaps.append(joint + tilt - float(conditional.log_prob(value)))
    assert np.ptp(gaps) < 1e-6


def test_summing_out_the_labels_gives_the_stored_likelihood():
    state, data, _ = drawn()
    summed = handlers.substitute(partial(lasir, sum_labels=True), state._asdict())
    expected = handlers.trace(summed).get_trace(data)["outcome"]["fn"].log_prob(data.scores)
    stored = gibbs.record(state, data)["log_likelihood"] + np.log(data.units.scale).sum()
    np.testing.assert_allclose(stored, expected)


def test_with_factors_the_stored_likelihood_is_the_dense_normal_mixture():
    model = ir.LASIR("image ~ x", controls="z", degree=1)
    inputs = model._problem(lasir_cube(12, shape=(6,)).study).inputs
    noise = Factors(np.array([[1.5, -0.7]]), np.array([0.3, 0.8]))
    data = standardised(inputs, np.full((12, 3), 1 / 3), noise)
    rng = np.random.default_rng(0)
    state = drawn()[0]._replace(
        deviation=rng.normal(size=(3, 2, 2)),
        shared=rng.normal(size=(1, 2)),
        variance=noise.variance / data.units.scale**2,
    )
    draw = jax.device_get(jax.jit(gibbs.record)(state, data))
    dense = stats.multivariate_normal(cov=noise.loadings.T @ noise.loadings + np.diag(noise[1]))
    left = inputs.scores - inputs.shared @ draw["shared_coef"]
    joint = np.transpose([dense.logpdf(left - inputs.terms @ c) for c in draw["basis_coef"]])
    joint += special.log_softmax(data.gate @ np.asarray(state.logit).T, axis=1)
    np.testing.assert_allclose(draw["log_likelihood"], special.logsumexp(joint, axis=1))


def test_geweke():
    assert_geweke(prior_state, fresh_data, gibbs.sweep, statistics, chains=2000, sweeps=6)


def test_geweke_fails_with_a_broken_prior(monkeypatch):
    def sweep(key, state, data):
        return state._replace(logit=gibbs.draw_logit(key, state.logit, state.labels, data.gate)), ()

    def logits(state, data):
        return {"logit": state.logit}

    monkeypatch.setattr(gibbs, "GATE_SCALE", 1.5)
    with pytest.raises(AssertionError, match="logit"):
        assert_geweke(prior_state, lambda *_: small(), sweep, logits, chains=500, sweeps=2)


def test_one_group_matches_nuts():
    study = lasir_cube(30, shape=(6,), groups=1).study
    kernel = ir.LASIR("image ~ x", groups=1, degree=1).kernel(study)
    assert_matches_nuts(
        kernel, ["basis_coef", "sigma", "logit"], gibbs_samples=1500, nuts_samples=600
    )


def test_relabelling_undoes_permutations():
    rng = np.random.default_rng(0)
    reference = np.eye(4)[rng.integers(4, size=50)]
    draws = special.softmax(3 * reference + rng.normal(size=(20, 50, 4)), axis=-1)
    shuffles = rng.permuted(np.tile(np.arange(4), (20, 1)), axis=1)
    shuffled = np.take_along_axis(draws, shuffles[:, None], 2)
    orders = gibbs.relabel(shuffled, reference)
    np.testing.assert_array_equal(np.take_along_axis(shuffled, orders[:, None], 2), draws)
