"""The Gibbs sampler for image-on-scalar regression. A sweep's cost does not depend on n."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.inference.conjugate import variance_conditional
from imagereg.inference.sampler import Sampler
from imagereg.models.stcar.gibbs import (
    Map,
    coef_of,
    disperse,
    draw_map,
    included,
    mixing_conditional,
)
from imagereg.models.stcar.program import ImageData, Prior, shared_noise
from imagereg.models.stcar.site import Gaussian


class State(NamedTuple):
    field: Map
    jitter: Map
    subject_effect: Float[Array, "rank term"]
    intercept_error: Float[Array, "intercept location"]
    noise_variance: Float[Array, ""]
    noise_mixing: Float[Array, ""]


class Info(NamedTuple):
    active_share: Float[Array, ""]


def init(key: PRNGKeyArray, data: ImageData) -> State:
    field, one = disperse(key, data.prior), jnp.ones(())
    effect = jnp.zeros((len(data.likelihood.variances), len(field)))
    return State(
        field, jnp.zeros_like(field), effect, jnp.zeros_like(data.units.intercept), one, one
    )


def sweep(key: PRNGKeyArray, state: State, data: ImageData) -> tuple[State, Info]:
    keys = jax.random.split(key, 5)
    state = state._replace(subject_effect=subject_effect_conditional(state, data).sample(keys[0]))
    state = draw_terms(keys[1], state, data)
    state = state._replace(noise_mixing=mixing_conditional(state.noise_variance).sample(keys[2]))
    state = state._replace(noise_variance=noise_conditional(state, data).sample(keys[3]))
    state = state._replace(intercept_error=jax.random.normal(keys[4], state.intercept_error.shape))
    return state, Info(included(state, data)["pip"].mean(dtype=float))


def subject_effect_conditional(state: State, data: ImageData) -> dist.MultivariateNormal:
    likelihood = data.likelihood
    unexplained = (likelihood.estimate - coef_of(state, data.prior.hyper)) / likelihood.noise_map
    total = (likelihood.inflation + likelihood.variances)[:, None]
    mean = jnp.einsum("lj,tj->lt", likelihood.components, unexplained)
    spread = jnp.sqrt(state.noise_variance * likelihood.inflation / total)[..., None]
    root = spread * jnp.linalg.cholesky(likelihood.unscaled)
    return dist.MultivariateNormal(
        mean * jnp.sqrt(likelihood.variances)[:, None] / total, scale_tril=root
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
    """What the data says of one term's map, as (1, location), given the others."""
    likelihood, gram = data.likelihood, jnp.linalg.inv(data.likelihood.unscaled)
    pull = gram[term] @ _residual(state, data) / gram[term, term]
    mean = coef_of(state, data.prior.hyper)[term] + likelihood.noise_map * pull
    variance = state.noise_variance * likelihood.inflation * likelihood.noise_map**2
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
    coef = data.units.maps(coef_of(state, data.prior.hyper), state.intercept_error)
    return {"coef": coef, "sigma": data.units.sigma * jnp.sqrt(state.noise_variance)}


def sites(state: State, data: ImageData) -> dict[str, Array]:
    return state._asdict()


def _residual(state: State, data: ImageData) -> Map:
    likelihood = data.likelihood
    unexplained = (likelihood.estimate - coef_of(state, data.prior.hyper)) / likelihood.noise_map
    return unexplained - shared_noise(state.subject_effect, likelihood)


SAMPLER = Sampler(init, sweep, record, sites, included)
