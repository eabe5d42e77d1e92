"""The models as NumPyro programs, and the standardised data that they are bound to."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from imagereg.components.noise.correlation import broad_part, broad_share, noise_parameters
from imagereg.components.scaling import Units
from imagereg.models.ping.prior import Prior, flat, sample_fields, standard_normal
from imagereg.runtime.arrays import to_device
from imagereg.spatial.covariance import Circulant, Covariance, covariance, log_densities
from imagereg.spatial.matern import Torus, embed, restrict
from imagereg.spatial.tensor_splines import TensorSplines

# The inverse-Wishart's degrees of freedom, beyond the number of splines.
EXTRA_DOF = 0.1


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """The options that shape the computation."""

    components: int
    gaps: bool = False  # whether any subject lacks a location of the domain


class ScalarData(NamedTuple):
    """y = Xγ + Σ_k M_k β_k + ε, with XᵀX = nI and X orthogonal to y and to the images."""

    plan: Plan
    prior: Prior
    outcome: Any  # (subject,)
    scalars: Any  # (subject, scalar)
    images: Any  # (term, subject, site)
    units: Units
    known_sd: Any = None  # the noise's, for the working outcome of another family
    solver: Any = None  # for the variational fit of many subjects: see `iterated`

    def noise_sd(self, score: Array) -> Array:
        return noise_sd(score) if self.known_sd is None else 0 * score + self.known_sd


class ImageUnits(NamedTuple):
    """The way back to the user's units, and to the user's intercept and controls."""

    outcome: Any  # the typical noise sd
    unevenness: Any  # (location,): each location's noise sd over the typical one
    damping: Any  # (location,): scales the prior down where the noise is far below typical
    coef: Any  # (term,)
    offset: Any  # (adjuster, location): the least squares that were taken out of the outcome
    rotation: Any  # (adjuster, adjuster): from the orthonormal adjusters to the user's
    overlap: Any  # (term, adjuster, location or 1): least squares of the terms on the adjusters
    intercept: Any  # of length 1 if the first adjuster is the intercept, and otherwise empty

    @property
    def gain(self) -> Any:
        """(location,): what 1 in a PING map is, in units of the noise."""
        return self.damping / self.unevenness

    def all_maps(self, coef: Array, level: Array) -> dict[str, Array]:
        """`coef` with the intercept's map first, and `control_coef`, given the adjusters' level."""
        adjusted = self.offset + self.rotation @ level * self.outcome * self.unevenness
        adjusted -= jnp.sum(self.overlap * coef[:, None], axis=0)
        intercept, controls = jnp.split(adjusted, [len(self.intercept)])
        maps = {"coef": jnp.vstack([intercept, coef])}
        return maps | {"control_coef": controls} if len(controls) else maps


class ImageData(NamedTuple):
    """Y_i = Σ_a Q_ia level_a + Σ_j X_ij ∘ β_j + Zγ_i + ε_i, over the sites.

    The adjusters Q are the intercept and the controls, orthonormal and orthogonal to every X_j.
    X_j is `directions[j] @ weights[j]`: of rank one for scalar terms, so that a map is drawn
    from one combination of the images. With image predictors `directions` is None, for I.
    """

    plan: Plan
    prior: Prior
    outcome: Any  # (subject, site), zero where not observed
    observed: Any  # (subject, site)
    adjusters: Any  # (subject, adjuster)
    directions: Any  # (term, subject, 1)
    weights: Any  # (term, 1 or subject, site), zero outside the domain
    splines: TensorSplines | None
    units: ImageUnits
    start: Any  # (term, 3): the first scores
    noise_start: Any  # sd, range, smoothness and nugget; on a torus, the broad part's two also
    guess: Any  # (term, site): a first guess at |β|
    imputations: Any  # subjects a sweep, on the spectral path
    tolerance: Any
    max_iterations: Any


def run(data: ScalarData | ImageData) -> None:
    """The program for data on the host, in the precision now in force."""
    with jax.ensure_compile_time_eval():
        data = to_device(data)
    if isinstance(data, ScalarData):
        scalar_on_image(data)
    else:
        image_outcome(data)


def scalar_on_image(data: ScalarData) -> None:
    """A scalar outcome."""
    numpyro.sample("outcome", dist.Normal(*scalar_mean(data)).to_event(1), obs=data.outcome)


def scalar_mean(data: ScalarData) -> tuple[Array, Array]:
    """Sample a scalar outcome's parameters, and give its mean and its noise's sd."""
    scores, fields = sample_fields(data.prior, len(data.images), data.plan.components)
    noise_score, scalars = standard_normal("noise_score"), flat("scalars", data.scalars.shape[1])
    mean = data.scalars @ scalars + jnp.einsum("tns,ts->n", data.images, fields)
    for name, value in scalar_values(data, scores, fields, scalars, noise_score).items():
        numpyro.deterministic(name, value)
    return mean, data.noise_sd(noise_score)


def image_outcome(data: ImageData) -> None:
    """An image outcome. `unseen` is the noise ε where nothing was observed."""
    space, subjects = data.prior.space, len(data.outcome)
    scores, fields = sample_fields(data.prior, len(data.weights), data.plan.components)
    noise_scores = standard_normal("noise_scores", len(data.noise_start))
    level = flat("level", data.adjusters.shape[1], len(space.index))
    residual = data.outcome - image_mean(data, fields, level)
    if data.splines is not None:
        count = data.splines.functions
        spread = effects_spread(standard_normal("spread_score"), count)
        wishart = dist.Wishart(count + EXTRA_DOF, scale_tril=jnp.eye(count) / jnp.sqrt(spread))
        precision = numpyro.sample("effects_precision", wishart)
        normal = dist.MultivariateNormal(precision_matrix=precision)
        effects = numpyro.sample("effects", normal.expand([subjects]).to_event(1))
        residual -= data.splines.expand(jnp.asarray(effects))
    with jax.ensure_compile_time_eval():
        gaps = jnp.nonzero(jnp.logical_not(data.observed))
    if len(gaps[0]):
        residual = residual.at[gaps].set(flat("unseen", len(gaps[0])))
    numpyro.factor("outcome", log_densities(noise_covariance(data, noise_scores), residual).sum())
    for name, value in image_values(data, scores, fields, level, noise_scores).items():
        numpyro.deterministic(name, value)


def noise_sd(score: Array) -> Array:
    """The sd of a scalar outcome's noise, as a share of the outcome's."""
    return jnp.exp(1.5 * (score - 1))


def noise_covariance(data: ImageData, scores: Array) -> Covariance:
    """The covariance of ε_i."""
    if isinstance(data.prior.space, Torus):
        return Circulant(data.prior.space, noise_spectrum(data.prior, scores))
    return covariance(data.prior.space, *noise_parameters(data.prior.range, scores))


def noise_spectrum(prior: Prior, scores: Array) -> Array:
    """Matérn noise with a nugget, of which a share is broader and exponentially correlated.

    Thousands of high frequencies decide a lone Matérn's parameters. For smoothed images it then
    has far too little power at the low ones, where the maps would take noise for signal.
    """
    (sd, fine), share = noise_parameters(prior.range, scores), broad_share(scores)
    broad = broad_part(fine, scores)
    mixed = (1 - share) * prior.space.spectrum(fine) + share * prior.space.spectrum(broad)
    return sd**2 * mixed


def effects_spread(score: Array, count: int) -> Array:
    """The inverse-Wishart's scale, which is the paper's c / (J + 0.1)."""
    return jnp.exp(2 * score) / (count + EXTRA_DOF)


def image_mean(data: ImageData, fields: Array, level: Array) -> Array:
    """The (subject, site) mean."""
    mean = data.adjusters @ embed(data.prior.space, level)
    if data.directions is None:
        return mean + jnp.einsum("tns,ts->ns", data.weights, fields)
    return mean + data.directions[..., 0].T @ (data.weights[:, 0] * fields)


def scalar_values(
    data: ScalarData, scores: Array, fields: Array, scalars: Array, noise_score: Array
) -> dict[str, Array]:
    """The parameters in the user's units."""
    coef = data.units.coef * restrict(data.prior.space, fields)
    values = {"coef": coef}
    if data.known_sd is None:
        values["sigma"] = data.units.outcome * noise_sd(noise_score)
    if len(scalars):
        values["scalar_coef"] = data.units.scalar_coef(scalars, coef.ravel())
    return values | data.prior.describe(scores, data.units.coef[:, 0])


def image_values(
    data: ImageData, scores: Array, fields: Array, level: Array, noise_scores: Array
) -> dict[str, Array]:
    """The parameters in the user's units."""
    units, (sd, noise) = data.units, noise_parameters(data.prior.range, noise_scores)
    coef = units.coef[:, None] * units.damping * restrict(data.prior.space, fields)
    values = units.all_maps(coef, level) | {
        "sigma": units.outcome * sd,
        "noise_range": noise.range,
        "noise_smoothness": noise.smoothness,
        "noise_nugget": noise.nugget,
    }
    if len(noise_scores) > 4:
        values["noise_broad_share"] = broad_share(noise_scores)
    return values | data.prior.describe(scores, units.coef)
