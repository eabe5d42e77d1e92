"""What the variational algorithms need of a regression, whichever side the image is on."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Float

from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.tilted import Gaussian
from imagereg.spatial.neighbours import Graph


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """An option that shapes the computation, carried in a pytree."""

    value: Any


class Pace(NamedTuple):
    """How EP divides its work between the linear model and the field."""

    sweeps: int  # of the field, in each exchange of messages
    cold: int  # exchanges in tuning's first round
    warm: int  # and in each later one


class Message(NamedTuple):
    """The linear model's answer to independent normal priors on the coefficients."""

    posterior_mean: Float[Array, "term location"]
    score: Float[Array, "term location"]  # the log-likelihood's gradient there
    variance: Float[Array, "term location"]  # of the data's evidence alone

    @property
    def cavity(self) -> Gaussian:
        """The evidence about each coefficient, with its own prior divided out."""
        return Gaussian(self.posterior_mean + self.variance * self.score, self.variance)


class Likelihood(Protocol):
    """`ScalarOutcome` or `ImageOutcome`. The pseudo-prior has one variance for each term.

    The methods' arguments may have leading axes, for fits that run side by side.
    """

    @property
    def pace(self) -> Pace: ...
    @property
    def information(self) -> Float[Array, "term location"]: ...
    @property
    def size(self) -> Float[Array, "term 1"]: ...
    def initial_noise(self) -> Any: ...
    def message(self, mean: Array, variance: Array, noise: Any) -> tuple[Message, Any]: ...
    def pseudo_prior_variance(self, variance: Array, message: Message) -> Array: ...
    def spread(self, variance: Array) -> Array: ...
    def held_out_loss(self, coef: Array, noise: Any) -> Array: ...


class Inputs(NamedTuple):
    """The data argument of every variational update."""

    likelihood: Likelihood
    graph: Graph
    hyper: Hyper
    adaptive: Static = Static(False)
