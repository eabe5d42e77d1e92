"""The prior under evidence that is independent between locations.

There is then no linear model to exchange messages with, so of EP only the field's update is left.
Tuning runs on this where it can, at under half of EP's cost.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from imagereg.models.stcar.field import posterior_means
from imagereg.models.stcar.inputs import Inputs, Pace
from imagereg.models.stcar.tilted import Gaussian
from imagereg.runtime.arrays import namespace, repeat

# The field diffuses slowly under a high correlation. Momentum halves the updates that it needs.
_MOMENTUM = 0.5


class LocalEvidence(NamedTuple):
    """Each coefficient has one normal observation, and while tuning a second."""

    estimate: Float[Array, "term location"]
    variance: Float[Array, "term 1"]
    held_out: Float[Array, "term location"]
    size: Float[Array, "term 1"]  # a typical coefficient's

    @property
    def pace(self) -> Pace:
        return Pace(sweeps=1, cold=20, warm=10)


class State(NamedTuple):
    """The posterior means of μ and of β."""

    field: Float[Array, "term location"]
    coef: Float[Array, "term location"]


def init(inputs: Inputs) -> State:
    """Start from a map of zeros."""
    evidence: Any = inputs.likelihood
    zeros = namespace(inputs).zeros_like(evidence.estimate)
    return State(zeros, zeros)


def fit(state: State, inputs: Inputs, iterations: Any) -> tuple[Float[Array, " term"], State]:
    """Each term's squared error against the second observation, less a constant, and the fit."""
    evidence: Any = inputs.likelihood
    message = Gaussian(evidence.estimate, evidence.variance)

    def update(_: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        (field, _), earlier = carried
        moved, coef = posterior_means(message, field + _MOMENTUM * (field - earlier), inputs)
        return State(moved, coef.mean), field

    state = repeat(iterations, update, (state, state.field))[0]
    return (state.coef * (state.coef - 2 * evidence.held_out)).sum(axis=-1), state
