"""Checks that every Gibbs sampler must pass. Run them in float64 (the `x64` fixture)."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

from imagereg.results.diagnostics import chain_statistics


@cache
def _compiled_density(program):
    return jax.jit(lambda sites: log_density(program, (), {}, sites)[0])


def joint_density(program, sites):
    return float(_compiled_density(program)(sites))


def assert_conditional(program, sites, name, conditional, *, index=..., draws=3):
    """A block's log-density changes between two values as the program's joint does.

    `sites` gives every latent site a value. `conditional` is a NumPyro distribution for
    `sites[name][index]` given the rest.
    """
    gaps = []
    for key in jax.random.split(jax.random.key(0), draws):
        value = conditional.sample(key)
        moved = sites | {name: jnp.asarray(sites[name]).at[index].set(value)}
        gaps.append(joint_density(program, moved) - float(conditional.log_prob(value).sum()))
    assert np.isfinite(gaps).all(), f"{name}: {gaps}"
    assert np.ptp(gaps) < 1e-6 * (1 + 1e-3 * abs(gaps[0])), (
        f"{name}: the gap to the joint varies: {gaps}"
    )


def assert_geweke(draw_state, draw_data, sweep, statistics, *, chains=4000, sweeps=10, seed=0):
    """The sweep keeps the joint distribution of parameters and data (Geweke 2004).

    Many independent chains start from the prior, and alternate a sweep with fresh data. If the
    sweep is right, they are still draws from the joint, however slowly it mixes. Statistics are
    compared as ranks, so that heavy-tailed priors do no harm, in location and in spread.

    Args:
        draw_state: `key -> state`, from the prior. Best written with the NumPyro program.
        draw_data: `(key, state) -> data`, from the likelihood.
        sweep: `(key, state, data) -> (state, info)`.
        statistics: `(state, data) -> {name: array}`. Include some that involve the data.
    """

    def chain(key):
        state_key, data_key, rest = jax.random.split(key, 3)
        state = draw_state(state_key)
        first = statistics(state, draw_data(data_key, state))

        def step(state, key):
            data_key, sweep_key = jax.random.split(key)
            data = draw_data(data_key, state)
            state, _ = sweep(sweep_key, state, data)
            return state, statistics(state, data)

        later = jax.lax.scan(step, state, jax.random.split(rest, sweeps))[1]
        return first, jax.tree.map(lambda values: values[-1], later)

    before, after = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(seed), chains))
    scores = {}
    for name in before:
        pooled = np.concatenate([before[name], after[name]]).reshape(2 * chains, -1)
        assert np.isfinite(pooled).all(), f"{name} is not finite"
        ranks = stats.rankdata(pooled, axis=0) / (2 * chains) - 0.5
        for moment, values in (("location", ranks), ("spread", ranks**2)):
            change = values[chains:] - values[:chains]
            error = np.maximum(change.std(axis=0), 1e-12) / np.sqrt(chains)
            scores[f"{name} {moment}"] = np.abs(change.mean(axis=0) / error)
    limit = stats.norm.isf(1e-4 / sum(z.size for z in scores.values()))
    failures = {name: z.max().round(1) for name, z in scores.items() if z.max() > limit}
    assert not failures, f"z scores above {limit:.1f}: {failures}"


def assert_same_moments(first, second, name=""):
    """Two sets of (chain, draw, ...) values agree in mean and variance, up to their MCSE."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    centre = (first.mean(axis=(0, 1)) + second.mean(axis=(0, 1))) / 2
    limit = stats.norm.isf(1e-5 / centre.size) if centre.size else 0
    for moment, power in (("mean", 1), ("variance", 2)):
        one, other = (first - centre) ** power, (second - centre) ** power
        error = np.hypot(chain_statistics(one)[2], chain_statistics(other)[2])
        z = np.abs(one.mean(axis=(0, 1)) - other.mean(axis=(0, 1))) / np.maximum(error, 1e-12)
        assert z.max() < limit, f"{name}: the {moment} differs by {z.max():.1f} standard errors"


def run_numpyro(kernel, num_samples, num_warmup=500, chains=2):
    mcmc = MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )

    # NumPyro would otherwise find its start op by op, and compile each.
    @jax.jit
    def run(key):
        mcmc.run(key)
        return mcmc.get_samples(group_by_chain=True)

    return run(jax.random.key(0))


def assert_matches_nuts(kernel, names, *, gibbs_samples=4000, nuts_samples=1500, **nuts):
    """The kernel, run under `numpyro.infer.MCMC`, agrees with NUTS on its own program."""
    gibbs = run_numpyro(kernel, gibbs_samples)
    reference = run_numpyro(NUTS(kernel.model, **nuts), nuts_samples)
    for name in names:
        assert_same_moments(gibbs[name], reference[name], name)
