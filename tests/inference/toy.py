"""A sampler with a known posterior: the mean and variance of normal data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from imagereg.components.conjugate import variance_conditional
from imagereg.inference.sampler import Sampler

VALUES = np.random.default_rng(0).normal(3, 2, (12, 5))


class State(NamedTuple):
    mean: jax.Array
    variance: jax.Array


class Info(NamedTuple):
    misfit: jax.Array


def program():
    mean = numpyro.sample("mean", dist.Normal(0, 10).expand([5]).to_event(1))
    variance = numpyro.sample("variance", dist.InverseGamma(3, 3))
    numpyro.sample("values", dist.Normal(mean, jnp.sqrt(variance)).to_event(1), obs=VALUES)


def init(key, values):
    return State(jax.random.normal(key, (5,)), 1.0)


def sweep(key, state, values):
    first, second = jax.random.split(key)
    precision = len(values) / state.variance + 0.01
    mean = dist.Normal(values.sum(0) / state.variance / precision, precision**-0.5).sample(first)
    misfit = jnp.sum((values - mean) ** 2)
    return State(mean, variance_conditional(3, 3, values.size, misfit).sample(second)), Info(misfit)


def record(state, values):
    return state._asdict()


def summarise(state, values):
    return {"positive": state.mean > 3}


SAMPLER = Sampler(init, sweep, record, record, summarise)
