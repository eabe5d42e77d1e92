"""The paper's coordinate ascent: q(β), then q(μ), while σ_β² is annealed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imagereg.models.stcar import ep
from imagereg.models.stcar.field import Approximation, relative_change, update_field
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tilted import Gaussian

_DECAY = 0.7


class State(NamedTuple):
    """Means under q, and the annealed variance."""

    coef: Float[Array, "term location"]  # β
    field: Float[Array, "term location"]  # μ
    effect: Float[Array, "term location"]  # T_ν(μ)
    noise: Any
    slack: Float[Array, "term 1"]  # σ_β²
    floor: Float[Array, "term 1"]  # where the annealing ends
    heat: Float[Array, "term 1"]  # how far above that it starts


@jax.jit
def init(solved: ep.State, inputs: Inputs) -> State:
    """Start from the fit that tuning ended with. Annealing ends at its pseudo-prior's variance.

    Annealing to zero, as the paper does, ends at a mode, with intervals of no width. It starts no
    higher than the variance of the data's evidence: under a high threshold, a vaguer message
    switches off locations that the data supports, and they never return.
    """
    likelihood, floor = inputs.likelihood, solved.pseudo_prior.variance
    precision = likelihood.spread(jnp.ones_like(floor)) / ep.cavity(solved, inputs).variance
    heat = jnp.minimum(likelihood.size**2, 1 / precision.mean(axis=1, keepdims=True))
    return State(solved.coef, solved.field, solved.coef, solved.noise, floor, floor, heat)


def annealed(iteration: Array, state: State) -> Array:
    """σ_β² = floor + heat · (1 + t)^−0.7."""
    return state.floor + state.heat * (1.0 + iteration) ** -_DECAY


def update(iteration: Array, state: State, inputs: Inputs) -> tuple[State, Float[Array, ""]]:
    """Update q(β) and the noise in closed form, then q(μ)."""
    slack = annealed(iteration, state)
    message, noise = inputs.likelihood.message(state.effect, slack, state.noise)
    return follow_coef(message.posterior_mean, state._replace(noise=noise, slack=slack), inputs)


def follow_coef(coef: Array, state: State, inputs: Inputs) -> tuple[State, Float[Array, ""]]:
    """Update q(μ) for a new mean of β."""
    slack = inputs.likelihood.spread(state.slack)
    moments = update_field(Gaussian(coef, slack), state.field, inputs).moments
    new = state._replace(coef=coef, field=moments.field.mean, effect=moments.effect.mean)
    return new, relative_change(coef, state.coef, slack)


@jax.jit
def approximation(state: State, inputs: Inputs) -> Approximation:
    """q(β) q(μ), in which β does not depend on μ."""
    slack = inputs.likelihood.spread(state.slack)
    message, _ = inputs.likelihood.message(state.effect, state.slack, state.noise)
    field = update_field(Gaussian(state.coef, slack), state.field, inputs)
    variance = 1 / (1 / slack + 1 / message.variance)
    return Approximation(field, Gaussian(state.coef, variance), jnp.zeros_like(variance))
