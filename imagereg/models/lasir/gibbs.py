"""The Gibbs sampler, and the relabelling of its draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.optimize import linear_sum_assignment

from imagereg.components.conjugate import (
    draw_polya_gamma,
    gaussian_conditional,
    variance_conditional,
)
from imagereg.inference.sampler import Sampler
from imagereg.inference.trace import Arrays
from imagereg.models.lasir.mixture import GATE_SCALE
from imagereg.models.lasir.program import (
    COEF_SCALE,
    VARIANCE_RATE,
    VARIANCE_SHAPE,
    Data,
    in_user_units,
)


class State(NamedTuple):
    """The program's latent sites."""

    deviation: Float[Array, "group term basis"]
    shared: Float[Array, "column basis"]
    variance: Float[Array, " basis"]
    logit: Float[Array, "group gate"]
    labels: Int[Array, " subject"]


class Info(NamedTuple):
    moved: Array  # subjects that changed group
    smallest_group: Array


def regression_conditional(
    labels: Array, data: Data
) -> tuple[dist.InverseGamma, dist.MultivariateNormal]:
    """λ | labels with the coefficients integrated out, and the coefficients given λ = 1.

    For any other λ their spread about the same (basis, column) mean is √λ times as large.
    """
    members = jax.nn.one_hot(labels, data.start.shape[1], dtype=data.scores.dtype)
    own = (members[:, :, None] * data.terms[:, None]).reshape(len(labels), -1)
    design = jnp.concatenate([own, data.shared], axis=1)
    precision = design.T @ design + jnp.eye(design.shape[1]) / COEF_SCALE**2
    coef = gaussian_conditional(precision, (design.T @ data.scores).T)
    squares = jnp.square(data.scores - design @ coef.mean.T).sum(axis=0)
    squares += jnp.square(coef.mean / COEF_SCALE).sum(axis=1)
    return variance_conditional(VARIANCE_SHAPE, VARIANCE_RATE, len(labels), squares), coef


def log_joint(state: State, data: Data) -> Float[Array, "subject group"]:
    """log Pr(group k, scores of subject i | parameters)."""
    left, weighted = data.scores - data.shared @ state.shared, state.deviation / state.variance
    inner = jnp.einsum("ktl,kul->ktu", weighted, state.deviation)
    fit = jnp.einsum("il,ktl->ikt", left, weighted)
    fit -= jnp.einsum("ktu,iu->ikt", inner, data.terms) / 2
    rest = left**2 @ (1 / state.variance) + jnp.log(2 * jnp.pi * state.variance).sum()
    prior = jax.nn.log_softmax(data.gate @ state.logit.T)
    return prior + (fit * data.terms[:, None]).sum(axis=-1) - rest[:, None] / 2


def logit_conditional(
    k: Array, logit: Array, labels: Array, weight: Array, gate: Array
) -> dist.MultivariateNormal:
    """w_k | ω, rest: group k against all others is a logistic regression with an offset."""
    precision = (gate.T * weight) @ gate + jnp.eye(gate.shape[1]) / GATE_SCALE**2
    response = (labels == k) - 0.5 + weight * log_sum_others(k, logit, gate)
    return gaussian_conditional(precision, response @ gate)


def log_sum_others(k: Array, logit: Array, gate: Array) -> Float[Array, " subject"]:
    """log Σ_{c≠k} exp(w_cᵀz_i)."""
    return jax.nn.logsumexp(gate @ logit.T, axis=1, where=jnp.arange(len(logit)) != k)


def draw_logit(key: PRNGKeyArray, logit: Array, labels: Array, gate: Array) -> Array:
    """Each group's weights by Pólya-gamma augmentation, and then their common part."""

    def update(k: Array, logit: Array) -> Array:
        first, second = jax.random.split(jax.random.fold_in(key, k + 1))
        weight = draw_polya_gamma(first, gate @ logit[k] - log_sum_others(k, logit, gate))
        return logit.at[k].set(logit_conditional(k, logit, labels, weight, gate).sample(second))

    if len(logit) > 1:
        logit = jax.lax.fori_loop(0, len(logit), update, logit)
    # The labels say nothing of the mean over groups, so it is drawn from its prior.
    common = jax.random.normal(jax.random.fold_in(key, 0), logit.shape[1:])
    return logit - logit.mean(axis=0) + common * GATE_SCALE / len(logit) ** 0.5


def sweep(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
    keys = jax.random.split(key, 4)
    noise, unit = regression_conditional(state.labels, data)
    variance = noise.sample(keys[0])
    coef = (unit.mean + jnp.sqrt(variance)[:, None] * (unit.sample(keys[1]) - unit.mean)).T
    own, shared = jnp.split(coef, [len(coef) - len(state.shared)])
    logit = draw_logit(keys[2], state.logit, state.labels, data.gate)
    new = State(own.reshape(state.deviation.shape), shared, variance, logit, state.labels)
    labels = jax.random.categorical(keys[3], log_joint(new, data)).astype(state.labels.dtype)
    info = Info((labels != state.labels).sum(), jnp.bincount(labels, length=len(logit)).min())
    return new._replace(labels=labels), info


def init(key: PRNGKeyArray, data: Data) -> State:
    """Only the labels and the logit matter: a sweep draws the rest from them."""
    groups, size = data.start.shape[1], data.scores.shape[1]
    return State(
        jnp.zeros((groups, data.terms.shape[1], size)),
        jnp.zeros((data.shared.shape[1], size)),
        jnp.ones(size),
        jnp.zeros((groups, data.gate.shape[1])),
        jax.random.categorical(key, jnp.log(data.start)),
    )


def record(state: State, data: Data) -> dict[str, Array]:
    joint = log_joint(state, data)
    return in_user_units(*state[:4], data.units) | {
        "probability": jax.nn.softmax(joint).astype(jnp.float32),
        "log_likelihood": jax.nn.logsumexp(joint, axis=1) - data.units.log_volume,
    }


def sites(state: State, data: Data) -> dict[str, Array]:
    return {name: value for name, value in state._asdict().items() if value.size}


SAMPLER = Sampler(init, sweep, record, sites)


def with_common_labels(draws: Arrays, reference: np.ndarray) -> Arrays:
    """The (chain, draw, ...) values, with groups in one order and the logit against the last."""
    orders = relabel(np.concatenate(draws["probability"]), reference)
    orders = orders.reshape(draws["membership_coef"].shape[:3])
    logit = np.take_along_axis(draws["membership_coef"], orders[..., None], 2)
    return draws | {
        "probability": np.take_along_axis(draws["probability"], orders[:, :, None], 3),
        "basis_coef": np.take_along_axis(draws["basis_coef"], orders[..., None, None], 2),
        "membership_coef": logit - logit[:, :, -1:],
    }


def relabel(probability: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For (draw, subject, group) probabilities, the order of each draw's groups that agrees.

    Each draw is matched to the reference in Kullback-Leibler divergence, and the reference is
    replaced by the mean of the matched draws, until nothing changes (Stephens 2000).
    """
    orders = np.zeros((len(probability), probability.shape[2]), int)
    for _ in range(20):
        gains = np.log(np.maximum(reference, 1e-6)).T.astype(np.float32) @ probability
        matched = np.array([linear_sum_assignment(gain, maximize=True)[1] for gain in gains])
        if (matched == orders).all():
            break
        orders = matched
        reference = np.take_along_axis(probability, orders[:, None], 2).mean(axis=0)
    return orders
