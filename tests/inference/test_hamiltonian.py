"""The Hamiltonian step against quadrature, and chains that take turns against a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from imagereg.inference.hamiltonian import Tuning, trajectory
from imagereg.runtime import batching

OBSERVED, NOISE = np.array([1.5, -2.0, 0.3]), 0.4


def misfit(position, observed):
    log_scale, white = position
    return (observed - jnp.exp(log_scale) * white) / NOISE


def chain(key):
    def step(carry, inputs):
        position, tuning = trajectory(
            inputs[0],
            misfit,
            jnp.array(OBSERVED),
            carry[0],
            tuning=carry[1],
            num_steps=8,
            rate=inputs[1],
        )
        return (position, tuning), None

    start = (jnp.zeros(1), jnp.zeros(3)), Tuning(jnp.array(0.05), jnp.zeros((1, 1)))
    return jax.lax.scan(step, start, (jax.random.split(key, 60), 0.5 * (jnp.arange(60) < 20)))[0]


def test_a_scale_and_its_white_noise_have_their_posterior(x64):
    (log_scale, _), tuning = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1000))
    grid = np.linspace(-5, 5, 4001)
    sd = np.hypot(np.exp(grid), NOISE)[:, None]
    weights = special.softmax(stats.norm.logpdf(OBSERVED, 0, sd).sum(axis=1) - grid**2 / 2)
    assert stats.kstest(log_scale[:, 0], lambda x: np.interp(x, grid, weights.cumsum()))[1] > 1e-3
    assert (tuning.curvature > 0).all()


def test_taking_turns_changes_no_result(x64):
    keys = jax.random.split(jax.random.key(0), 3)
    in_turn = batching.in_turn_if_large(chain, np.empty(10**5))
    assert in_turn is not chain
    together, apart = (jax.jit(jax.vmap(f))(keys)[0][1] for f in (chain, in_turn))
    np.testing.assert_allclose(apart, together, atol=1e-3)
