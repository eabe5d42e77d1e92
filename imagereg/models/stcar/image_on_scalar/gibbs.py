"""The Gibbs sampler for image-on-scalar regression. A sweep's cost does not depend on n."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.components.conjugate import gaussian_conditional, variance_conditional
from imagereg.inference.sampler import Sampler
from imagereg.models.stcar.gibbs import (
    Map,
    coef_of,
    disperse,
    draw_map,
    included,
    mixing_conditional,
)
from imagereg.models.stcar.image_on_scalar.likelihood import shared_covariance
from imagereg.models.stcar.program import ImageData, Prior, dense_map, shared_noise
from imagereg.models.stcar.tilted import Gaussian


class State(NamedTuple):
    field: Map
    jitter: Map
    subject_effect: Float[Array, "rank term"]
    intercept_error: Float[Array, "intercept location"]
    noise_variance: Float[Array, ""]
    noise_mixing: Float[Array, ""]
    dense: Float[Array, "term rank"] | None = None


class Info(NamedTuple):
    active_share: Float[Array, ""]


def init(key: PRNGKeyArray, data: ImageData) -> State:
    field, one = disperse(key, data.prior), jnp.ones(())
    scores, error = jnp.zeros_like(data.likelihood.variances), jnp.zeros_like(data.units.intercept)
    dense = None if data.likelihood.dense is None else scores
    return State(field, jnp.zeros_like(field), scores.T, error, one, one, dense)


def sweep(key: PRNGKeyArray, state: State, data: ImageData) -> tuple[State, Info]:
    keys = jax.random.split(key, 5)
    if state.dense is not None:
        dense = dense_conditional(state, data).sample(jax.random.fold_in(keys[0], 1))
        state = state._replace(dense=dense.reshape(state.dense.shape))
    state = state._replace(subject_effect=subject_effect_conditional(state, data).sample(keys[0]))
    state = draw_terms(keys[1], state, data)
    state = state._replace(noise_mixing=mixing_conditional(state.noise_variance).sample(keys[2]))
    state = state._replace(noise_variance=noise_conditional(state, data).sample(keys[3]))
    state = state._replace(intercept_error=jax.random.normal(keys[4], state.intercept_error.shape))
    return state, Info(included(state, data)["pip"].mean(dtype=float))


def dense_conditional(state: State, data: ImageData) -> dist.MultivariateNormal:
    """All terms' dense coordinates as one vector, with the subject effects integrated out.

    The two lie along the same components, so either would hardly move if the other were held.
    """
    likelihood = data.likelihood
    assert likelihood.dense is not None
    root, sparse = likelihood.dense.root, coef_of(state, data.prior.hyper)
    scores = ((likelihood.estimate - sparse) / likelihood.noise_map) @ likelihood.components.T
    noise = likelihood.inflation * likelihood.unscaled + shared_covariance(likelihood)
    inverse = jnp.linalg.inv(noise) / state.noise_variance
    gram = jnp.einsum("alj,lab,blk->ajbk", root, inverse, root).reshape(scores.size, -1)
    shift = jnp.einsum("alj,lab,bl->aj", root, inverse, scores).ravel()
    return gaussian_conditional(gram + jnp.eye(scores.size), shift)


def subject_effect_conditional(state: State, data: ImageData) -> dist.MultivariateNormal:
    likelihood = data.likelihood
    unexplained = (likelihood.estimate - maps_of(state, data)) / likelihood.noise_map
    gram, sd = jnp.linalg.inv(likelihood.unscaled), jnp.sqrt(likelihood.variances.T)
    seen = sd[:, :, None] * gram / likelihood.inflation
    covariance = jnp.linalg.inv(gram + seen * sd[:, None])
    mean = jnp.einsum("lab,lbc,cl->la", covariance, seen, unexplained @ likelihood.components.T)
    return dist.MultivariateNormal(
        mean, scale_tril=jnp.linalg.cholesky(state.noise_variance * covariance)
    )


def noise_conditional(state: State, data: ImageData) -> dist.InverseGamma:
    residual, effect = _residual(state, data), state.subject_effect
    products = residual @ residual.T / data.likelihood.inflation + effect.T @ effect
    squares = (
        jnp.trace(jnp.linalg.solve(data.likelihood.unscaled, products)) + data.residual_squares
    )
    count = data.residual_dof + residual.size + effect.size
    return variance_conditional(0.5, 1 / state.noise_mixing, count, squares)


def term_message(term: Any, state: State, data: ImageData) -> Gaussian:
    """What the data says of one term's sparse part, as (1, location), given all else."""
    likelihood, gram = data.likelihood, jnp.linalg.inv(data.likelihood.unscaled)
    pull = gram[term] @ _residual(state, data) / gram[term, term]
    mean = coef_of(state, data.prior.hyper)[term] + likelihood.noise_map[term] * pull
    variance = state.noise_variance * likelihood.inflation * likelihood.noise_map[term] ** 2
    return Gaussian(mean[None], variance[None] / gram[term, term])


def term_prior(term: Any, prior: Prior) -> Prior:
    return prior._replace(hyper=jax.tree.map(lambda values: values[term][None], prior.hyper))


def draw_terms(key: PRNGKeyArray, state: State, data: ImageData) -> State:
    """Draw each term's field and jitter in turn."""

    def draw_term(term: Array, state: State) -> State:
        message, prior = term_message(term, state, data), term_prior(term, data.prior)
        field, jitter = draw_map(
            jax.random.fold_in(key, term), state.field[term][None], message, prior
        )
        return state._replace(
            field=state.field.at[term].set(field[0]), jitter=state.jitter.at[term].set(jitter[0])
        )

    return jax.lax.fori_loop(0, len(state.field), draw_term, state)


def record(state: State, data: ImageData) -> dict[str, Array]:
    coef = data.units.maps(maps_of(state, data), state.intercept_error)
    return {"coef": coef, "sigma": data.units.sigma * jnp.sqrt(state.noise_variance)}


def sites(state: State, data: ImageData) -> dict[str, Array]:
    return {name: value for name, value in state._asdict().items() if value is not None}


def maps_of(state: State, data: ImageData) -> Map:
    """The standardised maps: their sparse part, jitter and dense part."""
    return coef_of(state, data.prior.hyper) + dense_map(state.dense, data.likelihood)


def _residual(state: State, data: ImageData) -> Map:
    likelihood = data.likelihood
    unexplained = (likelihood.estimate - maps_of(state, data)) / likelihood.noise_map
    return unexplained - shared_noise(state.subject_effect, likelihood)


SAMPLER = Sampler(init, sweep, record, sites, included)
