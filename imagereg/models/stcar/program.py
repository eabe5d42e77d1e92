"""ST-CAR as NumPyro programs, and the data that they and the Gibbs samplers take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int, PRNGKeyArray

from imagereg.components.scaling import SCALAR_SD, Units
from imagereg.models.stcar.image_on_scalar.likelihood import ImageOutcome
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.scalar_on_image.likelihood import ScalarOutcome
from imagereg.models.stcar.tilted import soft_threshold
from imagereg.runtime.arrays import to_device
from imagereg.spatial.neighbours import Graph, neighbour_sum


class Prior(NamedTuple):
    """The prior, and a point near the posterior from which chains start."""

    graph: Graph
    hyper: Hyper
    blocks: Int[Array, "block size"]  # locations of one colour a row, padded past the end
    start: Float[Array, "term location"]


class ScalarData(NamedTuple):
    prior: Prior
    likelihood: ScalarOutcome
    units: Units
    start_variance: Float[Array, ""]


class ImageUnits(NamedTuple):
    """Takes standardised maps to the user's units, and puts the intercept's map first."""

    coef: Any  # (term, 1 or location)
    sigma: Any
    intercept: Any  # (0 or 1, location): its estimate if the other maps are zero
    overlap: Any  # (0 or 1, term): how it falls as they rise
    intercept_sd: Any  # (0 or 1, location): the white part of its error, given them
    patterns: Any  # (rank, location): P, where I + PᵀP is the root of the noise's I + VᵀΛV

    def maps(self, coef: Any, error: Any, xp: Any = jnp) -> Any:
        """All maps, from the standardised ones and the intercept's error as white noise."""
        exposures, error = self.coef * coef, error + error @ self.patterns.T @ self.patterns
        intercept = self.intercept - self.overlap @ exposures + self.intercept_sd * error
        return xp.concatenate([intercept, exposures], axis=-2)


class ImageData(NamedTuple):
    prior: Prior
    likelihood: ImageOutcome
    units: ImageUnits
    residual_squares: Float[Array, ""]  # Σ (ε/s)² over the residual images
    residual_dof: Float[Array, ""]


class CAR(dist.Distribution):
    """N(0, σ_μ² (D − ρW)⁻¹) over (term, location). The density omits the constant log |D − ρW|."""

    support = dist.constraints.independent(dist.constraints.real, 2)
    pytree_data_fields = ("graph", "scale", "correlation")

    def __init__(self, graph: Graph, scale: Array, correlation: Array) -> None:
        self.graph, self.scale, self.correlation = graph, scale, correlation
        super().__init__(event_shape=(len(scale), len(graph.degree)))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        terms = -value * self._precision(value) / (2 * self.scale**2) - jnp.log(self.scale)
        return terms.sum(axis=(-2, -1))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Solve Qx = b for b ~ N(0, Q), where b has a term for each location and for each edge."""
        neighbours, weights, degree, _ = self.graph
        shape, (own_key, edge_key) = sample_shape + self.event_shape, jax.random.split(key)
        # Each edge is listed from both ends, so each listing carries half its weight.
        edges = jnp.sqrt(weights / 2) * jax.random.normal(edge_key, (*shape[:-1], *weights.shape))
        flow = edges.sum(axis=-2).at[..., neighbours].add(-edges)
        own = jnp.sqrt(degree - self.correlation * weights.sum(axis=0))
        shift = own * jax.random.normal(own_key, shape) + jnp.sqrt(self.correlation) * flow
        return self.scale * cg(self._precision, shift, tol=1e-6, M=lambda x: x / degree)[0]

    def _precision(self, value: Array) -> Array:
        total = jnp.vectorize(lambda x: neighbour_sum(x, self.graph), signature="(j)->(j)")
        return self.graph.degree * value - self.correlation * total(value)


def sample_prior(graph: Graph, hyper: Hyper, prefix: str = "") -> Float[Array, "term location"]:
    """β = T_ν(μ) + σ_β·jitter, with the sites `field` (μ) and `jitter`."""
    field: Any = numpyro.sample(f"{prefix}field", CAR(graph, hyper.scale, hyper.correlation))
    jitter = numpyro.sample(f"{prefix}jitter", dist.Normal().expand(field.shape).to_event(2))
    return soft_threshold(field, hyper.threshold) + hyper.nugget * jitter


def program(data: ScalarData | ImageData) -> None:
    """The program for data on the host, in the precision now in force."""
    if isinstance(data, ScalarData):
        scalar_on_image(data)
    else:
        image_on_scalar(data)


def scalar_on_image(data: ScalarData) -> None:
    """The family at the predictor Xγ + Mβ, on standardised data."""
    prior, likelihood, units, _ = to_device(data)
    coef, scalars = sample_prior(prior.graph, prior.hyper), scalar_design(likelihood)
    gamma = numpyro.sample("gamma", dist.Normal(0, SCALAR_SD).expand(scalars.shape[1:]).to_event(1))
    predictor = likelihood.project(coef) + scalars @ gamma
    numpyro.deterministic("coef", units.coef * coef)
    numpyro.deterministic("scalar_coef", units.scalar_coef(gamma, (units.coef * coef).ravel()))
    observed = likelihood.family.distribution(predictor + likelihood.offset)
    if likelihood.is_normal:
        sd = jnp.sqrt(_sample_noise_variance())
        numpyro.deterministic("sigma", units.outcome * sd)
        observed = dist.Normal(predictor, sd)
    with numpyro.plate("subject", len(predictor)):
        numpyro.sample("outcome", observed, obs=likelihood.outcome)


def image_on_scalar(data: ImageData) -> None:
    """The model of `image_outcome`, on its sufficient statistics.

    These are the least-squares maps and the residual sum of squares. `subject_effect` is the
    least-squares fit of the subject effects to the exposures: all of them that the maps hold.
    A map is T_ν(`field`) + σ_β·`jitter` and, unless the prior is the paper's, its `dense` part.
    """
    prior, likelihood, units, squares, dof = to_device(data)
    coef, variance = sample_prior(prior.graph, prior.hyper), _sample_noise_variance()
    if likelihood.dense is not None:
        standard = dist.Normal().expand(likelihood.variances.shape).to_event(2)
        coef += dense_map(numpyro.sample("dense", standard), likelihood)
    root = jnp.sqrt(variance) * jnp.linalg.cholesky(likelihood.unscaled)
    across_terms = dist.MultivariateNormal(scale_tril=root).expand(likelihood.variances.shape[1:])
    effect: Any = numpyro.sample("subject_effect", across_terms.to_event(1))
    error = numpyro.sample(
        "intercept_error", dist.Normal().expand(units.intercept.shape).to_event(2)
    )
    numpyro.deterministic("coef", units.maps(coef, error))
    numpyro.deterministic("sigma", units.sigma * jnp.sqrt(variance))

    mean = coef / likelihood.noise_map + shared_noise(effect, likelihood)
    noise = dist.MultivariateNormal(mean.T, scale_tril=jnp.sqrt(likelihood.inflation) * root)
    numpyro.sample(
        "estimate", noise.to_event(1), obs=(likelihood.estimate / likelihood.noise_map).T
    )
    numpyro.sample("residual_squares", dist.Gamma(dof / 2, 1 / (2 * variance)), obs=squares)


def scalar_design(likelihood: ScalarOutcome) -> Float[Array, "subject scalar"]:
    """X, with XᵀX = nI."""
    return likelihood.rows.scalars * np.sqrt(len(likelihood.outcome)).item()


def dense_map(standard: Any, likelihood: ImageOutcome) -> Float[Array, "term location"]:
    """The maps' dense part, from its (term, rank) standard normal coordinates."""
    if likelihood.dense is None:
        return jnp.zeros_like(likelihood.estimate)
    scores = jnp.einsum("tlk,tk->tl", likelihood.dense.root, standard)
    return likelihood.noise_map * (scores @ likelihood.components)


def shared_noise(effect: Float[Array, "rank term"], likelihood: ImageOutcome) -> Array:
    """The subject effects' part in the least-squares maps, over the noise map."""
    return (effect.T * jnp.sqrt(likelihood.variances)) @ likelihood.components


def _sample_noise_variance() -> Any:
    """σ ~ half-Cauchy(1), as a mixture of inverse gammas."""
    mixing = numpyro.sample("noise_mixing", dist.InverseGamma(0.5, 1.0))
    return numpyro.sample("noise_variance", dist.InverseGamma(0.5, 1 / mixing))
