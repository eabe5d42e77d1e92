"""The likelihood of image-on-scalar regression, reduced to cross-products.

With the controls projected out, subject i's noise at location j is s_j (η_ij + ε_ij): s is the
noise map, and the subject effect η_i = Vᵀu_i, u_i ~ N(0, Λ), spans the leading principal
components of the residual images. With η integrated out, the least-squares maps divided by s have
covariance (XᵀX)⁻¹ ⊗ (κI + VᵀΛV). The factor κ ≥ 1 stands for the correlation that V leaves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imagereg.models.stcar.problem import Message

_LARGEST_RANK = 64
_PROBES = 8
# Degrees of freedom with which the typical variance pulls on each location's own.
_PRIOR_DOF = 2


class ImageOutcome(NamedTuple):
    """Units are such that a coefficient's standard error is about 1 at a typical location."""

    estimate: Float[Array, "term location"]  # least squares
    unscaled: Float[Array, "term term"]  # (XᵀX)⁻¹
    noise_map: Float[Array, " location"]  # s
    components: Float[Array, "rank location"]  # V, with orthonormal or zero rows
    variances: Float[Array, " rank"]  # Λ
    inflation: Any  # κ
    held_out: Float[Array, "term location"]  # an independent estimate, while tuning

    @property
    def information(self) -> Array:
        return jnp.broadcast_to(self.noise_map**-2, self.estimate.shape)

    @property
    def size(self) -> Array:
        """The root mean square coefficient, or a small share of the noise if it is less."""
        excess = jnp.mean((self.estimate / self.noise_map) ** 2, axis=1, keepdims=True) - 1
        return jnp.sqrt(jnp.maximum(excess, 0.1))

    def initial_noise(self) -> tuple:
        return ()

    def message(self, mean: Array, variance: Array, noise: tuple) -> tuple[Message, tuple]:
        """What the data says of each coefficient if the others are N(mean, variance · s²)."""
        residual = (self.estimate - mean) / self.noise_map
        levels = self.inflation + jnp.append(0, self.variances)[:, None, None]
        inverses = jnp.linalg.inv(levels * self.unscaled + jnp.diag(variance[:, 0]))
        plain, change = inverses[0], inverses[1:] - inverses[0]
        loadings = jnp.einsum("lab,bj,lj->al", change, residual, self.components)
        score = (plain @ residual + loadings @ self.components) / self.noise_map
        precision = jnp.diag(plain + change.sum(axis=0) / len(self.noise_map))[:, None]
        cavity = self.spread(1 / precision - variance)
        return Message(mean + self.spread(variance) * score, score, cavity), noise

    def site_variance(self, variance: Array, message: Message) -> Array:
        """For each term, the variance for all sites that matches the posterior's on average."""
        share = jnp.clip(jnp.mean(variance / message.variance, 1, keepdims=True), 1e-12, 0.98)
        return message.variance[:, :1] / self.noise_map[0] ** 2 * share / (1 - share)

    def spread(self, variance: Array) -> Array:
        """A site variance, for each location."""
        return variance * self.noise_map**2

    def held_out_loss(self, coef: Array, noise: tuple) -> Array:
        """Each term's squared error against the independent estimate, less a constant."""
        return jnp.sum(coef * (coef - 2 * self.held_out) / self.noise_map**2, axis=1)


class NoiseModel(NamedTuple):
    """The noise as the residual images show it, in their units."""

    sd: np.ndarray  # (location,)
    components: np.ndarray  # (rank, location)
    variances: np.ndarray  # (rank,)
    probes: np.ndarray  # (probe, location): noise images that had no part in the components


def residual_contrasts(
    design: np.ndarray, residuals: np.ndarray, number: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `number` random combinations of the residual images that are independent noise."""
    subjects, terms = design.shape
    mixing = np.c_[design, rng.normal(size=(subjects, min(number, subjects - terms)))]
    return np.linalg.qr(mixing)[0][:, terms:].T.astype(residuals.dtype) @ residuals


def fit_noise(contrasts: np.ndarray, variance: np.ndarray, dof: int) -> NoiseModel:
    """Factor analysis of the noise. `variance` is each location's total, on `dof` degrees."""
    total = _moderate(variance, dof)
    probes, training = np.split(contrasts, [min(_PROBES, max(len(contrasts) // 4, 1))])
    sd = np.sqrt(total)
    components, variances = _principal_components(training / sd.astype(training.dtype))
    if rank := len(variances):
        # ε's variance is what the components leave. They are found again on that scale.
        whitened = training / sd.astype(training.dtype)
        energy = np.square(whitened).sum(axis=0)
        left = np.square(whitened - whitened @ components.T @ components).sum(axis=0)
        share = left / np.maximum(energy, 1e-30) * len(training) / (len(training) - rank)
        sd = np.sqrt(total * np.clip(share, 0.02, 1))
        components, variances = _principal_components(training / sd.astype(training.dtype), rank)
    # Zero rows round the rank up, so that most data of one shape shares one compilation.
    padding = max(8, 1 << (rank - 1).bit_length()) - rank
    return NoiseModel(
        sd, np.pad(components, ((0, padding), (0, 0))), np.pad(variances, (0, padding)), probes
    )


def _moderate(variance: np.ndarray, dof: int) -> np.ndarray:
    """Lift variances that are small by chance. Large ones stay, which errs on the safe side."""
    typical = np.median(variance)
    pooled = (dof * variance + _PRIOR_DOF * np.minimum(typical, 4 * variance)) / (dof + _PRIOR_DOF)
    return np.maximum(np.maximum(variance, pooled), 1e-10 * variance.mean())


def _principal_components(noise: np.ndarray, rank: int | None = None) -> tuple[Any, np.ndarray]:
    """The components that stand clear of white noise, and their variances in excess of it."""
    number, locations = noise.shape
    values, vectors = np.linalg.eigh((noise @ noise.T).astype(float))
    values, vectors = values[::-1], vectors[:, ::-1]
    if rank is None:
        edge = 1.1 * (np.sqrt(number) + np.sqrt(locations)) ** 2  # Marchenko and Pastur's
        rank = min(int(np.sum(values > edge)), number // 4, locations // 4, _LARGEST_RANK)
    components = (vectors[:, :rank] / np.sqrt(values[:rank])).T.astype(noise.dtype) @ noise
    return components, np.maximum((values[:rank] - locations) / max(number, 1) - 1, 0)
