"""The law of a scalar outcome given its linear predictor η."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from imagereg.components.conjugate import draw_polya_gamma
from imagereg.data.formula.design import Design, one_number
from imagereg.runtime.arrays import namespace, repeat
from imagereg.runtime.compiling import jit
from imagereg.runtime.messages import InputError, Notes, suggest

_NODES = np.array(np.polynomial.hermite_e.hermegauss(24))
_NEWTON_STEPS = 5


class Family:
    """A likelihood for a scalar outcome. Give it a `name` and a `distribution`, and `register` it.

    The log density, its derivatives, the mean and the draws all follow from the distribution.
    The log density must be concave in η.

    >>> import imagereg as ir, jax.numpy as jnp, numpyro.distributions as dist
    >>> @ir.register
    ... class Waiting(ir.Family):
    ...     name = "waiting"
    ...     def distribution(self, predictor):
    ...         return dist.Exponential(jnp.exp(-predictor))
    >>> ir.STCAR("days ~ lesion", family="waiting")
    STCAR('days ~ lesion', family='waiting')
    """

    name: ClassVar[str]
    # Whether y = η + normal noise, whose algebra is exact and whose sd a model has to learn.
    is_normal: ClassVar[bool] = False

    def distribution(self, predictor: Any) -> dist.Distribution:
        """y | η, for an array of η."""
        raise NotImplementedError

    def encode(self, name: str, outcome: Design, notes: Notes) -> np.ndarray:
        """The outcome's values, from the columns that its side of the formula gives."""
        values = one_number(name, outcome, notes)
        support: Any = self.distribution(np.zeros(len(values))).support
        for value in values[~np.asarray(support(values))]:
            raise InputError(
                f'The outcome {name!r} has the value {value:g}, which family="{self.name}" cannot '
                "give. Correct it, or choose another family."
            )
        return values

    def log_density(self, outcome: Any, predictor: Any) -> Any:
        """log p(y | η), in NumPy or in JAX as η is."""
        return namespace(predictor).asarray(_expansion(self, outcome, predictor)[0])

    def derivatives(self, outcome: Any, predictor: Any) -> tuple[Any, Any]:
        """The score ∂ log p / ∂η, and the information −∂² log p / ∂η²."""
        _, score, information = map(
            namespace(predictor).asarray, _expansion(self, outcome, predictor)
        )
        return score, information

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """E[y | η]: the inverse of the link."""
        return np.asarray(self.distribution(predictor).mean, float)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray) -> np.ndarray:
        """An outcome for each η."""
        key = jax.random.key(rng.integers(2**31))
        return np.asarray(self.distribution(predictor).sample(key), float)

    def predictive(self, predictor: np.ndarray) -> np.ndarray:
        """Draws of what a prediction's interval is for: a new outcome."""
        return self.draw(np.random.default_rng(0), predictor)

    def augment(self, key: PRNGKeyArray, outcome: Array, predictor: Array) -> tuple[Array, Array]:
        """For Gibbs: a draw of (κ, ω), given which the likelihood is exp(κη − ωη²/2)."""
        raise InputError(f'family="{self.name}" has no Gibbs sampler. Use another method.')

    def constant(self, outcome: np.ndarray) -> np.ndarray:
        """The one η that fits everyone best, roughly, for each subject."""
        grid = np.linspace(-20, 20, 401)
        best = np.nanargmax(self.log_density(outcome[:, None], grid).sum(axis=0))
        return np.full(len(outcome), grid[best])

    def expect(self, outcome: Any, mean: Any, variance: Any) -> Any:
        """E log p(y | η) for η ~ N(mean, variance), by Gauss-Hermite quadrature."""
        nodes, weights = _NODES.astype(mean.dtype)
        at = mean[..., None] + variance[..., None] ** 0.5 * nodes
        return self.log_density(outcome[:, None], at) @ (weights / weights.sum())

    def tilt(self, outcome: Any, mean: Any, variance: Any) -> tuple[Any, Any, Any]:
        """For EP: the slope and the curvature in m of log ∫ p(y | η) N(η; m, v) dη.

        They are E[score] and E[information] − Var[score] under the integrand. The quadrature is
        centred on its mode, since a likelihood may be far narrower than N(m, v). The third value
        is the largest information at any node.
        """
        xp, (nodes, node_weights) = namespace(mean), _NODES.astype(mean.dtype)

        def newton(_: Any, at: Any) -> Any:
            score, information = self.derivatives(outcome, at)
            return at + ((variance * score + mean - at) / (1 + variance * information)).clip(-1, 1)

        mode = repeat(_NEWTON_STEPS, newton, mean)
        narrowing = (1 + variance * self.derivatives(outcome, mode)[1]) ** -0.5
        standard = ((mode - mean) / variance**0.5)[..., None] + narrowing[..., None] * nodes
        at = mean[..., None] + variance[..., None] ** 0.5 * standard
        logs = self.log_density(outcome[:, None], at) + (nodes**2 - standard**2) / 2
        weights = node_weights * xp.exp(logs - logs.max(axis=-1, keepdims=True))
        weights /= weights.sum(axis=-1, keepdims=True)
        score, information = self.derivatives(outcome[:, None], at)
        slope = xp.sum(weights * score, axis=-1)
        curvature = xp.sum(weights * (information - (score - slope[..., None]) ** 2), axis=-1)
        return slope, curvature, information.max(axis=(-2, -1))


class Gaussian(Family):
    """y ~ N(η, 1), in units of the noise's sd."""

    name, is_normal = "gaussian", True

    def distribution(self, predictor: Any) -> dist.Distribution:
        return dist.Normal(predictor)

    def encode(self, name: str, outcome: Design, notes: Notes) -> np.ndarray:
        return one_number(name, outcome, notes)

    def derivatives(self, outcome: Any, predictor: Any) -> tuple[Any, Any]:
        return outcome - predictor, namespace(predictor).ones_like(predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray) -> np.ndarray:
        return rng.normal(predictor)


class Bernoulli(Family):
    """logit P(y = 1) = η. Its methods are written out, so that small fits compile nothing."""

    name = "bernoulli"

    def distribution(self, predictor: Any) -> dist.Distribution:
        return dist.Bernoulli(logits=predictor)

    def encode(self, name: str, outcome: Design, notes: Notes) -> np.ndarray:
        values, names = outcome.values[:, -1], outcome.names
        levels = np.unique(values)
        if (number := max(len(names), len(levels))) > 2:
            raise InputError(f'family="bernoulli" needs two values, and {name!r} has {number}.')
        if len(names) == 2 or list(levels) != [0, 1]:
            event = names[-1] if len(names) == 2 else f"{name} = {levels[1]:g}"
            notes.say(f"Modelling the probability of {event}.")
        return (values == levels[1]).astype(float)

    def log_density(self, outcome: Any, predictor: Any) -> Any:
        return -namespace(predictor).logaddexp(0, (1 - 2 * outcome) * predictor)

    def derivatives(self, outcome: Any, predictor: Any) -> tuple[Any, Any]:
        chance = (1 + namespace(predictor).tanh(predictor / 2)) / 2
        return outcome - chance, chance * (1 - chance)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return special.expit(predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray) -> np.ndarray:
        return (rng.logistic(size=predictor.shape) < predictor).astype(float)

    def predictive(self, predictor: np.ndarray) -> np.ndarray:
        """The probability, since an interval for 0 or 1 would say nothing."""
        return self.mean(predictor)

    def augment(self, key: PRNGKeyArray, outcome: Array, predictor: Array) -> tuple[Array, Array]:
        """By Pólya-Gamma weights (Polson, Scott and Windle 2013)."""
        return outcome - 0.5, draw_polya_gamma(key, predictor)


GAUSSIAN, BERNOULLI = Gaussian(), Bernoulli()
FAMILIES: dict[str, Family] = {own.name: own for own in (GAUSSIAN, BERNOULLI)}


def family_named(name: str) -> Family:
    """A family of ours, or one that the user has registered."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"Unknown family {name!r}. {suggest(name, FAMILIES)} For a family of your own, pass "
            "its class to imagereg.register first, and then give its name."
        )
    return FAMILIES[name]


@jit(static=(0,))
def _expansion(family: Family, outcome: Array, predictor: Array) -> tuple[Array, Array, Array]:
    """The log density, the score and the information."""

    def with_slope(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))

    twice = with_slope(with_slope(lambda at: family.distribution(at).log_prob(outcome)))
    (value, score), (_, bend) = twice(predictor)
    return value, score, -bend
