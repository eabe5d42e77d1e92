"""The law of an image outcome's errors: Matérn noise, and the splines' random effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from imagereg.components.noise.correlation import noise_parameters
from imagereg.inference.metropolis import random_walk
from imagereg.models.ping.conditioning import ErrorLaw
from imagereg.models.ping.program import (
    EXTRA_DOF,
    ImageData,
    effects_spread,
    noise_covariance,
)
from imagereg.spatial.covariance import Circulant, log_densities
from imagereg.spatial.matern import Torus, restrict

_SPECTRAL_STEPS = 12
_STEPS = 4


class NoiseState(NamedTuple):
    """The parameters, and the proposals of their Metropolis steps."""

    scores: Array
    proposal: Array
    precision_root: Array  # the Cholesky root of Σ⁻¹
    spread_score: Array  # (1,)
    spread_proposal: Array


def first_noise(data: ImageData) -> NoiseState:
    count = 0 if data.splines is None else data.splines.functions
    proposal = jnp.eye(len(data.noise_start)) * 2 / data.outcome.size**0.5
    return NoiseState(
        data.noise_start, proposal, 3 * jnp.eye(count), jnp.zeros(1), 0.2 * jnp.eye(1)
    )


def errors_law(data: ImageData, noise: NoiseState) -> ErrorLaw:
    root = noise.precision_root
    inverse = solve_triangular(root, jnp.eye(len(root)), lower=True).T if len(root) else root
    return ErrorLaw(noise_covariance(data, noise.scores), inverse)


def update(
    key: PRNGKeyArray,
    data: ImageData,
    noise: NoiseState,
    small_scale: Array,
    effects: Array,
    rate: Array,
) -> NoiseState:
    """The Matérn parameters given ε, and then c and Σ given γ."""
    space, keys, subjects = data.prior.space, jax.random.split(key, 3), len(small_scale)
    if isinstance(space, Torus):
        periodogram = jnp.mean(space.transform(small_scale) ** 2, axis=0)

    def log_density(scores: Array) -> tuple[Array, None]:
        matrix = noise_covariance(data, scores)
        if isinstance(matrix, Circulant):
            # Each term is near zero in this form, which keeps the sum accurate in float32.
            ratio = periodogram / matrix.spectrum
            value = -subjects / 2 * jnp.sum(ratio - 1 - jnp.log(ratio + 1e-30))
        else:
            value = log_densities(matrix, small_scale).sum()
        return value - scores @ scores / 2, None

    steps = _SPECTRAL_STEPS if isinstance(space, Torus) else _STEPS
    walk = random_walk(keys[0], log_density, noise.scores, noise.proposal, steps, rate)
    noise = noise._replace(scores=walk.position, proposal=walk.proposal)
    if data.splines is None:
        return noise

    count = effects.shape[1]
    squares = jnp.linalg.svd(effects, compute_uv=False) ** 2

    def marginal(score: Array) -> tuple[Array, None]:
        # With Σ integrated out: given Σ, c could hardly move.
        spread = effects_spread(score[0], count)
        misfit = (count + EXTRA_DOF + subjects) * jnp.log1p(squares / spread).sum()
        return -(subjects * count * jnp.log(spread) + misfit + score @ score) / 2, None

    walk = random_walk(keys[1], marginal, noise.spread_score, noise.spread_proposal, _STEPS, rate)
    root = precision_conditional(walk.position[0], effects).base_dist.sample(keys[2])
    return noise._replace(
        precision_root=root, spread_score=walk.position, spread_proposal=walk.proposal
    )


def precision_conditional(spread_score: Array, effects: Array) -> dist.Wishart:
    """Σ⁻¹ | γ, c ~ Wishart(J + 0.1 + n, (c / (J + 0.1) · I + γᵀγ)⁻¹)."""
    subjects, count = effects.shape
    rate = effects_spread(spread_score, count) * jnp.eye(count) + effects.T @ effects
    return dist.Wishart(count + EXTRA_DOF + subjects, rate_matrix=rate)


def is_exact(data: ImageData) -> bool:
    """Whether `log_likelihood` is the joint density, whose determinant a mask hides."""
    return not (isinstance(data.prior.space, Torus) or data.plan.gaps)


def log_likelihood(data: ImageData, noise: NoiseState, law: ErrorLaw, errors: Array) -> Array:
    """Each subject's, with γ integrated out: the joint density, or the product of its margins."""
    space, log_unit = data.prior.space, jnp.log(data.units.outcome * data.units.unevenness)
    if is_exact(data):
        return log_densities(law.total(data), errors) - log_unit.sum()
    variance = noise_parameters(data.prior.range, noise.scores)[0] ** 2
    if data.splines is not None:
        variance += restrict(space, data.splines.variance(law.effects_root @ law.effects_root.T))
    each = jax.scipy.stats.norm.logpdf(restrict(space, errors), 0, jnp.sqrt(variance)) - log_unit
    return jnp.sum(each * restrict(space, data.observed), axis=1)
