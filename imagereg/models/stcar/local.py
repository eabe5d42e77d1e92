"""The prior under evidence that is independent between locations.

There is then no linear model to exchange messages with, so of EP only the field's update is left.
Tuning runs on this where it can, at under half of EP's cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imagereg.models.stcar.field import approximate
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tilted import Gaussian


class LocalEvidence(NamedTuple):
    """Each coefficient has one normal observation, and while tuning a second."""

    estimate: Float[Array, "term location"]
    variance: Float[Array, "term 1"]
    held_out: Float[Array, "term location"]
    size: Float[Array, "term 1"]  # a typical coefficient's


class State(NamedTuple):
    """The posterior means of μ and of β."""

    field: Float[Array, "term location"]
    coef: Float[Array, "term location"]


def init(inputs: Inputs) -> State:
    """Start from a map of zeros."""
    evidence: Any = inputs.likelihood
    return State(*jnp.zeros((2, *evidence.estimate.shape)))


def fit(state: State, inputs: Inputs, iterations: Any) -> tuple[Float[Array, " term"], State]:
    """Each term's squared error against the second observation, less a constant, and the fit."""
    evidence: Any = inputs.likelihood
    message = Gaussian(evidence.estimate, evidence.variance)

    def update(_: Array, state: State) -> State:
        posterior = approximate(message, state.field, inputs)
        return State(posterior.field.moments.field.mean, posterior.coef.mean)

    state = jax.lax.fori_loop(0, iterations, update, state)
    return jnp.sum(state.coef * (state.coef - 2 * evidence.held_out), axis=1), state
