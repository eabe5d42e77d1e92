"""The likelihood of scalar-on-image regression, in the eigenbasis of the images' Gram matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from imagereg.evidence.least_squares import location_blocks
from imagereg.inference.standardise import Standardised
from imagereg.models.stcar.inputs import Message, Static

_SMALLEST_NOISE = 1e-6


class Rows(NamedTuple):
    """The subjects in training, and PMMᵀP = U·diag(λ)·Uᵀ, where P removes their scalar terms."""

    training: Float[Array, " subject"]  # 1 or 0
    scalars: Float[Array, "subject scalar"]  # orthonormal over the training rows
    vectors: Float[Array, "subject rank"]  # U, zero in held-out rows
    values: Float[Array, " rank"]  # λ
    dof: Float[Array, ""]  # training subjects less scalar terms


class Noise(NamedTuple):
    """The Gaussian outcome that the linear model sees. For a binary one, a working outcome."""

    outcome: Float[Array, " subject"]
    variance: Float[Array, ""]


class ScalarOutcome(NamedTuple):
    """y = Xγ + Mβ + ε, or logit P(y = 1) = Xγ + Mβ, with γ integrated out."""

    images: Float[Array, "subject entry"]
    outcome: Float[Array, " subject"]
    rows: Rows
    information: Float[Array, "term location"]  # about each coefficient, relative to the mean
    size: Float[Array, "term 1"]  # the root mean square coefficient that ridge regression infers
    binary: Static

    def initial_noise(self) -> Noise:
        if self.binary.value:
            return Noise(4 * (self.outcome - 0.5), jnp.array(4.0, float))
        return Noise(self.outcome, jnp.array(0.5, float))

    def message(self, mean: Array, variance: Array, noise: Noise) -> tuple[Message, Noise]:
        """What the data says of each coefficient if the others are N(mean, variance)."""
        rows, shared = self.rows, variance.mean()
        residual = self._unexplained(noise.outcome - self.project(mean))
        rotated = residual @ rows.vectors
        precision = 1 / (noise.variance + shared * rows.values)
        explained = jnp.sum(shared * rows.values * precision)
        dual, spanned = (rows.vectors @ jnp.stack([precision * rotated, rotated], axis=1)).T
        score = (
            (dual.astype(self.images.dtype) @ self.images).astype(dual.dtype).reshape(mean.shape)
        )
        unresolved = mean.size - len(precision) + noise.variance * precision.sum()
        typical = unresolved / jnp.sum(rows.values * precision)
        message = Message(mean + shared * score, score, typical / self.information)

        left_over = noise.variance * dual + residual - spanned
        remaining = jnp.maximum(rows.dof - explained, 1e-3)
        if self.binary.value:
            return message, self._working_outcome(noise, left_over, remaining / rows.training.sum())
        # MacKay's update for the mode of log σ. The second term, from a flat prior on σ, keeps it
        # off zero where the images could fit the outcome exactly.
        estimate = (left_over @ left_over + noise.variance) / remaining
        return message, Noise(noise.outcome, jnp.clip(estimate, _SMALLEST_NOISE, 2))

    def pseudo_prior_variance(self, variance: Array, message: Message) -> Array:
        """The one pseudo-prior variance that matches the posterior's on average."""
        share = jnp.clip(jnp.mean(variance / message.variance), 1e-12, 0.98)
        typical = message.variance[0, 0] * self.information[0, 0]
        return jnp.full_like(self.size, typical * share / (1 - share))

    def spread(self, variance: Array) -> Array:
        """The pseudo-prior's variance, for each location."""
        return variance

    def held_out_loss(self, coef: Array, noise: Noise) -> Array:
        """The summed squared error, or deviance, of the subjects outside training.

        In smooth images a spike predicts as well as the patch around it. So the whole deviance
        also has 2·log(Σβ⁴ / (Σβ²)²): a prior weight in proportion to the map's effective extent.
        """
        predictor = self.predictor(coef, noise)
        squares = (coef / (jnp.abs(coef).max() + 1e-30)) ** 2 + 1e-12
        penalty = 2 * jnp.log(jnp.sum(squares**2) / squares.sum() ** 2) / len(predictor)
        if self.binary.value:
            loss = 2 * jax.nn.softplus(jnp.where(self.outcome > 0, -predictor, predictor)) + penalty
        else:
            loss = (self.outcome - predictor) ** 2 * jnp.exp(penalty)
        return jnp.full(len(coef), loss @ (1 - self.rows.training))

    def predictor(self, coef: Array, noise: Noise) -> Array:
        """Xγ + Mβ for all subjects, with γ fitted to the training rows."""
        imaged, rows = self.project(coef), self.rows
        return imaged + rows.scalars @ ((rows.training * (noise.outcome - imaged)) @ rows.scalars)

    def project(self, coef: Array) -> Array:
        """Mβ."""
        return jnp.einsum("ij,j->i", self.images, coef.ravel().astype(self.images.dtype)).astype(
            coef.dtype
        )

    def _unexplained(self, residual: Array) -> Array:
        training, scalars = self.rows.training, self.rows.scalars
        return training * (residual - scalars @ ((training * residual) @ scalars))

    def _working_outcome(self, noise: Noise, left_over: Array, free: Array) -> Noise:
        """Match the moments of each subject's logit, given its leave-one-out distribution."""
        centre, variance = noise.outcome - left_over / free, noise.variance * (1 - free) / free
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(24)
        logits = centre[:, None] + jnp.sqrt(variance) * nodes
        fit = jax.nn.log_sigmoid((2 * self.outcome[:, None] - 1) * logits)
        weights, chance = (
            jax.nn.softmax(fit + np.log(node_weights), axis=1),
            jax.nn.sigmoid(logits),
        )
        expected = jnp.sum(weights * chance, axis=1)
        curvature = jnp.sum(
            weights * (chance * (1 - chance) - (chance - expected[:, None]) ** 2), 1
        )
        shared = jnp.maximum(curvature @ self.rows.training / self.rows.training.sum(), 1e-3)
        return Noise(
            centre + (self.outcome - expected) / shared, jnp.maximum(1 / shared - variance, 2)
        )


def reduce_scalar_outcome(
    data: Standardised, terms: int, binary: bool, held_out: list[np.ndarray]
) -> tuple[ScalarOutcome, list[Rows]]:
    """The likelihood of all subjects, and the rows of each fold, on the host."""
    images = data.images
    gram = (images @ images.T).astype(float) if images.shape[0] <= images.shape[1] else None
    everyone, *folds = (_rows(data, gram, rows) for rows in [np.array([], int), *held_out])
    centred = 4 * (data.outcome - data.outcome.mean()) if binary else data.outcome
    ratio, noise = _ridge_evidence(everyone, centred)
    information = _information(everyone, ratio, images)
    information = np.maximum(information / information.mean(), 1e-6).reshape(terms, -1)
    size = np.full((terms, 1), np.sqrt(ratio * noise))
    arrays: Any = (images, data.outcome, everyone, information, size, Static(binary))
    return ScalarOutcome(*arrays), folds


def _information(rows: Rows, ratio: float, images: np.ndarray) -> np.ndarray:
    """The diagonal of Mᵀ(I + ratio · MMᵀ)⁻¹M."""
    root, parts = (rows.vectors / np.sqrt(1 + ratio * rows.values)).T.astype(images.dtype), []
    for block in location_blocks(images):
        rotated = root @ images[:, block]
        parts.append(np.einsum("ij,ij->j", rotated, rotated))
    return np.concatenate(parts, dtype=float)


def _rows(data: Standardised, gram: np.ndarray | None, held_out: np.ndarray) -> Rows:
    training = np.ones(len(data.outcome))
    training[held_out] = 0
    _, singular, right = np.linalg.svd(data.scalars * training[:, None], full_matrices=False)
    present = singular > 1e-8  # a rare level may have no subject in training
    scalars = data.scalars @ right.T * present / np.maximum(singular, 1e-8)
    basis = scalars * training[:, None]

    if gram is not None:
        # Folds serve only the search, which runs in float32.
        kept, dtype = training > 0, np.float32 if len(held_out) else float
        block, basis = gram[kept][:, kept], basis[kept]
        # P·G·P = G − QHᵀ − HQᵀ, for P = I − QQᵀ.
        half = block @ basis - basis @ (basis.T @ block @ basis) / 2
        block = (block - np.c_[basis, half] @ np.c_[half, basis].T).astype(dtype)
        values, vectors = np.zeros(len(gram), dtype), np.zeros(gram.shape, dtype)
        first = len(held_out)
        values[first:], vectors[kept, first:] = linalg.eigh(block, driver="evd", check_finite=False)
    else:
        images = data.images * training[:, None] - basis @ (basis.T @ data.images)
        values, right = np.linalg.eigh(images.T @ images)
        vectors = images @ right / np.sqrt(np.maximum(values, 1e-30))
    real = values > 10 * np.finfo(data.images.dtype).eps * values[-1]
    arrays: Any = (training, scalars, vectors * real, values * real, training.sum() - present.sum())
    return Rows(*arrays)


def _ridge_evidence(rows: Rows, outcome: np.ndarray) -> tuple[float, float]:
    """τ²/σ² and σ² of the ridge prior β ~ N(0, τ²) with the greatest marginal likelihood."""
    values, rotated = np.asarray(rows.values), np.square(outcome @ np.asarray(rows.vectors))
    outside = outcome @ outcome - np.square(outcome @ rows.scalars).sum() - rotated.sum()
    ratios = rows.dof / values.sum() * np.logspace(-1.5, 4, 56)
    inflation = 1 + np.outer(ratios, values)
    noise = ((rotated / inflation).sum(axis=1) + max(outside, 0)) / rows.dof
    best = np.argmin(rows.dof * np.log(noise) + np.log(inflation).sum(axis=1))
    return float(ratios[best]), float(noise[best])
