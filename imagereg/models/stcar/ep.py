"""Expectation propagation between the linear model and the prior.

The linear model sees a normal pseudo-prior with one variance for all locations (EP's "sites"), as
in vector approximate message passing (Rangan, Schniter and Fletcher 2019), and returns a cavity for
each coefficient. The prior answers with the three-part mixture, under the neighbours' means.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imagereg.inference.compiling import jit_for_few_calls
from imagereg.models.stcar.field import Approximation, approximate, relative_change
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tilted import Gaussian

_SMALLEST_STEP, _LARGEST_STEP = 0.03, 0.5


class State(NamedTuple):
    """`pseudo_prior` stands in for the prior; `coef` is the posterior mean of β."""

    pseudo_prior: Gaussian
    noise: Any
    field: Float[Array, "term location"]
    pull: Float[Array, "term location"]
    step: Float[Array, ""]
    coef: Float[Array, "term location"]


@jit_for_few_calls
def init(inputs: Inputs) -> State:
    """Start from ridge regression."""
    likelihood = inputs.likelihood
    zeros = jnp.zeros(likelihood.information.shape)
    return State(
        Gaussian(zeros, likelihood.size**2),
        likelihood.initial_noise(),
        zeros,
        zeros,
        jnp.array(_LARGEST_STEP, float),
        zeros,
    )


def update(iteration: Array, state: State, inputs: Inputs) -> tuple[State, Float[Array, ""]]:
    """One exchange of messages: two passes over the images, and one over the graph."""
    likelihood = inputs.likelihood
    message, noise = likelihood.message(*state.pseudo_prior, state.noise)
    cavity, posterior = message.cavity, approximate(message.cavity, state.field, inputs)
    coef, variance = posterior.coef
    shared = likelihood.pseudo_prior_variance(variance, message)
    pseudo_prior = Gaussian(
        coef - likelihood.spread(shared) * (cavity.mean - coef) / cavity.variance, shared
    )
    pull = pseudo_prior.mean - state.pseudo_prior.mean
    # Correlated images make the exchange overshoot, which shows as a pull that turns back.
    turned = jnp.sum(pull * state.pull) < -0.3 * jnp.sum(state.pull**2)
    step = jnp.clip(state.step * jnp.where(turned, 0.5, 1.1), _SMALLEST_STEP, _LARGEST_STEP)
    pseudo_prior, noise = jax.tree.map(
        lambda old, new: old + step * (new - old),
        (state.pseudo_prior, state.noise),
        (pseudo_prior, noise),
    )
    pace = step / _LARGEST_STEP
    field = state.field + pace * (posterior.field.moments.field.mean - state.field)
    return State(pseudo_prior, noise, field, pull, step, coef), relative_change(
        coef, state.coef, variance
    ) / pace


def fit(state: State, inputs: Inputs, iterations: Any) -> tuple[Float[Array, " term"], State]:
    """Each term's held-out loss after a fixed number of updates, and the fit."""
    state = jax.lax.fori_loop(0, iterations, lambda k, own: update(k, own, inputs)[0], state)
    return inputs.likelihood.held_out_loss(state.coef, state.noise), state


@jit_for_few_calls
def cavity(state: State, inputs: Inputs) -> Gaussian:
    """The data's evidence about each coefficient, given the pseudo-prior of all others."""
    return inputs.likelihood.message(*state.pseudo_prior, state.noise)[0].cavity


def approximation(state: State, inputs: Inputs) -> Approximation:
    """Each coefficient's tilted distribution: its cavity times its prior."""
    prior_alone: Any = inputs._replace(likelihood=None)  # type: ignore[arg-type]
    return _approximate(cavity(state, inputs), state.field, prior_alone)


_approximate = jit_for_few_calls(approximate)
