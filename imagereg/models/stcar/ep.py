"""Expectation propagation between the linear model and the prior.

The linear model sees a normal pseudo-prior with one variance for all locations (EP's "sites"), as
in vector approximate message passing (Rangan, Schniter and Fletcher 2019), and returns a cavity for
each coefficient. The prior answers with the three-part mixture, under the neighbours' means.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from imagereg.models.stcar.field import Approximation, approximate, posterior_means, relative_change
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tilted import Gaussian
from imagereg.runtime.arrays import namespace, repeat
from imagereg.runtime.compiling import jit

_SMALLEST_STEP, _LARGEST_STEP = 0.03, 0.5


class State(NamedTuple):
    """`pseudo_prior` stands in for the prior; `coef` is the posterior mean of β."""

    pseudo_prior: Gaussian
    noise: Any
    field: Float[Array, "term location"]
    pull: Float[Array, "term location"]
    step: Float[Array, "1 1"]
    coef: Float[Array, "term location"]


@jit(numpy=True, few_calls=True)
def init(inputs: Inputs) -> State:
    """Start from ridge regression."""
    likelihood, xp = inputs.likelihood, namespace(inputs)
    zeros = xp.zeros_like(likelihood.information)
    pseudo_prior, step = Gaussian(zeros, likelihood.size**2), zeros[:1, :1] + _LARGEST_STEP
    return State(pseudo_prior, likelihood.initial_noise(), zeros, zeros, step, zeros)


def update(iteration: Array, state: State, inputs: Inputs) -> tuple[State, Float[Array, ""]]:
    """One exchange of messages: two passes over the images, and a few over the graph."""
    likelihood, xp = inputs.likelihood, namespace(state)
    message, noise = likelihood.message(*state.pseudo_prior, state.noise)
    cavity, speed = message.cavity, state.step / _LARGEST_STEP

    def sweep(_: Any, current: tuple[Array, Gaussian]) -> tuple[Array, Gaussian]:
        field, coef = posterior_means(cavity, current[0], inputs)
        return current[0] + speed * (field - current[0]), coef

    start = state.field, Gaussian(state.coef, state.coef)
    field, (coef, variance) = repeat(likelihood.pace.sweeps, sweep, start)
    shared = likelihood.pseudo_prior_variance(variance, message)
    pseudo_prior = Gaussian(
        coef - likelihood.spread(shared) * (cavity.mean - coef) / cavity.variance, shared
    )
    pull = pseudo_prior.mean - state.pseudo_prior.mean
    # Correlated images make the exchange overshoot, which shows as a pull that turns back.
    turned = xp.sum((pull + 0.3 * state.pull) * state.pull, axis=(-2, -1), keepdims=True) < 0
    step = xp.where(turned, 0.5 * state.step, 1.1 * state.step)
    step = xp.clip(step, _SMALLEST_STEP, _LARGEST_STEP)

    def towards(old: Array, new: Array) -> Array:
        # Fits that run side by side each have a step, and the noise has fewer axes than a map.
        own = step.reshape(step.shape[:-2] + (1,) * (new.ndim - step.ndim + 2))
        return old + own * (new - old)

    pseudo_prior, noise = jax.tree.map(
        towards, (state.pseudo_prior, state.noise), (pseudo_prior, noise)
    )
    change = relative_change(coef, state.coef, variance) / speed.min()
    return State(pseudo_prior, noise, field, pull, step, coef), change


def fit(state: State, inputs: Inputs, iterations: Any) -> tuple[Float[Array, " term"], State]:
    """Each term's held-out loss after a fixed number of updates, and the fit."""
    state = repeat(iterations, lambda k, own: update(k, own, inputs)[0], state)
    return inputs.likelihood.held_out_loss(state.coef, state.noise), state


@jit(numpy=True, few_calls=True)
def cavity(state: State, inputs: Inputs) -> Gaussian:
    """The data's evidence about each coefficient, given the pseudo-prior of all others."""
    return inputs.likelihood.message(*state.pseudo_prior, state.noise)[0].cavity


def approximation(state: State, inputs: Inputs) -> Approximation:
    """Each coefficient's tilted distribution: its cavity times its prior."""
    prior_alone: Any = inputs._replace(likelihood=None)  # type: ignore[arg-type]
    return _approximate(cavity(state, inputs), state.field, prior_alone)


_approximate = jit(approximate, numpy=True, few_calls=True)
