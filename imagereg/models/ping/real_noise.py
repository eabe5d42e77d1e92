"""An image outcome's noise as the residuals show it: a few patterns, and a local remainder.

    Σ = VᵀΛV + S C S

The patterns V and their variances Λ come from `evidence.noise`, which measures them in held-out
people. What they leave of those people has a scale S at each location, and a correlation C that is
Matérn with a broader part and a nugget. It is kept as a sparse root of its precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

from imagereg.evidence.dense_prior import broad_images
from imagereg.evidence.noise import NoiseModel, unevenness, validated_noise
from imagereg.inference.settings import precision, to_device
from imagereg.models.ping.inputs import rounded
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import broad_part, broad_share, noise_parameters
from imagereg.spatial import matern
from imagereg.spatial.domain import Domain
from imagereg.spatial.vecchia import Whitener, earlier_neighbours, prediction_weights

_NEIGHBOURS = 20
# Six parameters are known well enough from this many locations.
_FITTED_LOCATIONS = 600
_TABLE_LENGTH = 512
_BATCH = 2048


class RealNoise(NamedTuple):
    """In the units of the residuals."""

    factors: NoiseModel
    directions: np.ndarray  # (image, location): the constant map, and the broad images
    whitener: Whitener  # of the remainder
    parameters: dict[str, float]  # of the remainder's correlation, by their names in a result

    @property
    def patterns(self) -> np.ndarray:
        """V, as (rank, location)."""
        return self.factors.components * self.factors.sd


class _Table(NamedTuple):
    """Where a correlation is worked out: at squared distances that are even in their logarithm."""

    squares: Any
    rates: Any


class _Neighbourhoods(NamedTuple):
    """A sample of the locations, each with its earlier neighbours."""

    offsets: Any  # (location, slot, axis)
    present: Any  # (location, slot)
    products: Any  # (location, slot, slot): means over the images
    images: Any  # their number


def fit_real_noise(
    residuals: np.ndarray,
    dof: int,
    domain: Domain,
    *,
    constant: np.ndarray,
    people: np.ndarray | None = None,
    uneven: bool = True,
) -> RealNoise:
    """From (subject, location) residuals of about unit variance, in which 1 reads as `constant`."""
    directions = np.r_[[constant], broad_images(domain)]
    factors = validated_noise(residuals, dof, directions, people)
    probes = factors.probes

    def scale_of(images: np.ndarray) -> np.ndarray:
        variance = np.maximum(np.mean(images**2, axis=0), 1e-12)
        freedom = np.full(len(variance), len(images) * dof / len(residuals))
        shape = unevenness(variance, freedom) if uneven else np.ones(len(variance))
        return shape * np.sqrt(np.mean(variance / shape**2))

    scale, neighbours = scale_of(probes), earlier_neighbours(domain, _NEIGHBOURS)
    present = neighbours >= 0
    neighbours = np.where(present, neighbours, neighbours[:, -1:])
    coords, prior = domain.coords - domain.coords.mean(axis=0), _hyperprior(domain)
    with precision("float64"):
        table, offsets = _table(coords, neighbours), coords[neighbours] - coords[:, None]
        some = np.random.default_rng(1).permutation(domain.size)[:_FITTED_LOCATIONS]
        local = rounded(_refilled(factors)[:, neighbours[some]] / scale[neighbours[some]])
        products = np.einsum("nla,nlb->lab", local, local, optimize=True) / len(probes)
        sample = _Neighbourhoods(offsets[some], present[some], products, float(len(probes)))
        scores = _fit_scores(prior, table, sample)
        weights = _all_weights(scores, prior, table, offsets, present) / scale[neighbours]
        # Real images are rougher in some places than in others, which one correlation cannot show.
        errors = np.asarray(_whiten_each(*to_device((Whitener(neighbours, weights), probes))))
        fine = noise_parameters(prior, jnp.asarray(scores))[1]
        parameters = {f"noise_{name}": float(value) for name, value in fine._asdict().items()}
        parameters["noise_broad_share"] = float(broad_share(jnp.asarray(scores)))
    whitener = Whitener(neighbours, weights / scale_of(errors)[:, None])
    return RealNoise(factors, directions, whitener, parameters)


def whiten_each(whitener: Whitener, images: np.ndarray) -> np.ndarray:
    """Whiten (image, location) values on the host."""
    with precision("float64"):
        return np.asarray(_whiten_each(*to_device((whitener, images))))


@jax.jit
def _whiten_each(whitener: Whitener, images: Array) -> Array:
    return jax.lax.map(whitener.apply, images)


def _refilled(factors: NoiseModel) -> np.ndarray:
    """The probes, and rows that give them back a moderate variance along each pattern.

    The patterns are broad. Without them the spectrum has a hole at its lowest frequencies, which
    a Matérn fits by too short a range, and so with too little noise at the scale of a map.
    """
    levels = 1 + factors.variances
    typical = np.median(levels[factors.components.any(axis=1)]) if factors.components.any() else 0
    lengths = np.sqrt(len(factors.probes) * np.minimum(levels, typical))
    return np.r_[factors.probes, lengths[:, None] * factors.components * factors.sd]


def _hyperprior(domain: Domain) -> Prior:
    return Prior(None, 1.0, matern.typical_range(domain))


def _table(coords: np.ndarray, neighbours: np.ndarray) -> _Table:
    farthest = max(np.sum(np.ptp(coords, axis=0) ** 2), 1e-30)
    squares = np.sum((coords[neighbours] - coords[:, None]) ** 2, axis=-1)
    nearest = max(squares.min(where=squares > 0, initial=farthest) / 2, 1e-10 * farthest)
    return _Table(
        np.geomspace(nearest, farthest, _TABLE_LENGTH), matern.mixture_rates(nearest, farthest)
    )


def _correlations(scores: Array, prior: Prior, table: _Table) -> Array:
    """The correlation at the table's distances, without the nugget."""
    fine, share = noise_parameters(prior, scores)[1], broad_share(scores)
    weights = (1 - share) * matern.mixture_weights(fine, table.rates)
    weights += share * matern.mixture_weights(broad_part(fine, scores), table.rates)
    return jnp.exp(-jnp.minimum(jnp.outer(table.squares, table.rates), 40)) @ weights


@jax.jit
def _weights(scores: Array, prior: Prior, table: _Table, offsets: Array, present: Array) -> Array:
    sd, fine = noise_parameters(prior, scores)
    squares = sum((axis[:, None] - axis[..., None]) ** 2 for axis in jnp.moveaxis(offsets, -1, 0))
    logs = jnp.log(jnp.maximum(squares / table.squares[0], 1))
    place = logs / jnp.log(table.squares[1] / table.squares[0])
    below = jnp.minimum(place.astype(jnp.int32), _TABLE_LENGTH - 2)
    values = _correlations(scores, prior, table)
    smooth = values[below] + (place - below) * (values[below + 1] - values[below])
    correlation = jnp.where(jnp.eye(present.shape[1], dtype=bool), 1, (1 - fine.nugget) * smooth)
    return prediction_weights(correlation, present) / sd


def _all_weights(
    scores: np.ndarray, prior: Prior, table: _Table, offsets: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """One batch at a time: two in one program can wait for each other, as `batching.each` says."""
    given, size = to_device((scores, prior, table)), len(offsets)
    batches = np.resize(np.arange(size), (-(-size // _BATCH), min(size, _BATCH)))
    parts = [np.asarray(_weights(*given, offsets[rows], present[rows])) for rows in batches]
    return np.concatenate(parts)[:size]


def _fit_scores(prior: Prior, table: _Table, sample: _Neighbourhoods) -> np.ndarray:
    """The mode of the correlation's six scores."""
    given = to_device((prior, table, sample))
    found = optimize.minimize(
        lambda scores: jax.device_get(_misfit(scores, *given)),
        np.zeros(6),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-4, 4)] * 6,
        options={"maxiter": 40, "ftol": 1e-6},
    )
    # Rounded, so that the fit does not depend on the last bits of the search.
    return np.round(found.x, 2)


@jax.jit
@jax.value_and_grad
def _misfit(scores: Array, prior: Prior, table: _Table, sample: _Neighbourhoods) -> Array:
    weights = _weights(scores, prior, table, sample.offsets, sample.present)
    squares = jnp.einsum("la,lab,lb->l", weights, sample.products, weights)
    penalty = scores @ scores / (sample.images * len(weights))
    return jnp.mean(squares - 2 * jnp.log(weights[:, -1])) + penalty
