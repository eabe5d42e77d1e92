"""From a regression to `HeldData`, and what a first fit teaches about its noise and dense part."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from imagereg.data.regression import Regression
from imagereg.evidence import dense_prior
from imagereg.evidence.noise import moderate
from imagereg.models.ping.held import DensePart, HeldData, Subjects, Whitening
from imagereg.models.ping.inputs import Images, rounded
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import Plan
from imagereg.models.ping.real_noise import RealNoise, fit_real_noise, whiten_each

_EXAMPLES = 64


@dataclass(frozen=True, eq=False)
class HeldInputs:
    """The images with an estimate of their noise, and each term's Γ if there is a dense part."""

    regression: Regression
    images: Images
    uneven_noise: bool
    noise: RealNoise
    covariances: np.ndarray | None = None  # (term, rank, rank), in units of least squares' error

    @classmethod
    def of(
        cls, regression: Regression, images: Images, *, uneven_noise: bool, dense: bool
    ) -> "HeldInputs":
        """With the noise of least squares' residuals, and a dense part as large as its error."""
        noise = _noise_of(regression, images, uneven_noise)
        if not dense or regression.predictor_names:
            return cls(regression, images, uneven_noise, noise)
        levels = np.diag(noise.patterns.any(axis=1) * (1 + noise.factors.variances))
        return cls(regression, images, uneven_noise, noise, np.array([levels] * len(images.terms)))

    @property
    def learns(self) -> bool:
        """Whether `given` changes anything."""
        return self.covariances is not None or bool(self.regression.predictor_names)

    def given(self, mean: np.ndarray, draw: np.ndarray) -> "HeldInputs":
        """These inputs, given the mean and one draw of the (term, location) PING maps.

        With image predictors, least squares takes another part of the noise out at each location,
        so its residuals are rougher than the noise is. Those of a draw are not.
        """
        images = self.images
        gain = images.units.damping / images.units.unevenness
        if self.covariances is not None:
            return replace(self, covariances=self._dense_covariances(gain * mean))
        residuals = rounded(images.outcome - np.sum(images.terms * (gain * draw)[:, None], axis=0))
        images = images._replace(residuals=residuals, dof=-np.diff(images.adjusters.shape)[0])
        noise = _noise_of(self.regression, images, self.uneven_noise)
        return replace(self, images=images, noise=noise)

    def data(self, prior: Prior, components: int) -> HeldData:
        """The program's data, on the host."""
        images, local = self.images, self.noise.whitener
        basis, loadings, variances = self._whitened_patterns()
        own = (loadings.T * variances) @ loadings
        shrinkage, log_determinant = _shrinkage(own)
        size = images.outcome.shape[1]
        each = np.log(local.weights[:, -1]).sum() - size * np.log(2 * np.pi) / 2
        log_unit = np.log(images.units.outcome * images.units.unevenness).sum()
        subjects = Subjects(
            shrinkage, None, images.adjusters, each - log_determinant / 2 - log_unit
        )
        rows, design, dense = images.outcome, images.terms, None
        log_normaliser = len(rows) * (each - log_determinant / 2)
        if not self.regression.predictor_names:
            span, triangle = np.linalg.qr(images.terms[..., 0].T)
            rows, design = span.T @ images.outcome, triangle.T[..., None]
            residuals = whiten_each(local, images.outcome - span @ rows)
            subjects = subjects._replace(
                residuals=residuals + residuals @ basis.T @ shrinkage @ basis,
                mixing=np.c_[images.adjusters, span],
            )
            excess = np.kron(np.eye(len(rows)), own)
            if self.covariances is not None:
                dense, excess = self._dense_part(np.kron(triangle, loadings.T), excess)
            shrinkage, log_determinant = _shrinkage(excess)
            log_normaliser = len(rows) * each - log_determinant / 2
        return HeldData(
            plan=Plan(components),
            prior=prior,
            rows=rows,
            design=design,
            whitening=Whitening(local, basis, shrinkage),
            log_normaliser=log_normaliser,
            dense=dense,
            examples=self._examples(),
            subjects=subjects,
            units=images.units,
            noise={"sigma": np.sqrt(np.mean(self.noise_sd**2)), **self.noise.parameters},
        )

    @property
    def noise_sd(self) -> np.ndarray:
        """At each location, in the user's units."""
        images = self.images
        variance = np.sum(images.residuals**2, axis=0) / images.dof
        return images.units.outcome * images.units.unevenness * np.sqrt(variance)

    def _examples(self) -> np.ndarray:
        residuals, dof = self.images.residuals, self.images.dof
        if len(residuals) > _EXAMPLES:
            mixing = np.random.default_rng(0).normal(size=(_EXAMPLES, len(residuals)))
            residuals = mixing @ residuals
        variance = moderate(np.sum(self.images.residuals**2, axis=0) / dof, dof)
        return residuals * np.sqrt(variance / np.maximum(np.sum(residuals**2, axis=0), 1e-30))

    def _whitened_patterns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An orthonormal basis of the whitened patterns, their loadings on it, and Λ."""
        whitened = whiten_each(self.noise.whitener, self.noise.patterns)
        values, vectors = np.linalg.eigh(whitened @ whitened.T)
        kept = values > 1e-12 * values[-1]
        # The symmetric root, which unlike the eigenvectors moves smoothly with the data.
        inverse = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
        basis = inverse @ whitened
        # The remainder accounts for some of the variance that was measured along each pattern.
        variances = 1 + self.noise.factors.variances - np.sum(inverse**2, axis=0)
        return basis, whitened @ basis.T, variances.clip(0)

    def _unscaled(self) -> np.ndarray:
        terms = self.images.terms[..., 0]
        return np.linalg.inv(terms @ terms.T)

    def _dense_part(self, effect: np.ndarray, excess: np.ndarray) -> tuple[DensePart, np.ndarray]:
        """For scores = effect @ δ + N(0, I + excess). Also the excess with δ integrated out."""
        assert self.covariances is not None
        prior = linalg.block_diag(*(np.diag(self._unscaled())[:, None, None] * self.covariances))
        excess = excess + effect @ prior @ effect.T
        gain = np.linalg.solve(np.eye(len(excess)) + excess, effect @ prior).T
        left = prior - gain @ effect @ prior
        values, vectors = np.linalg.eigh((left + left.T) / 2)
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        return DensePart(self.noise.patterns, gain, root), excess

    def _dense_covariances(self, maps: np.ndarray) -> np.ndarray:
        assert self.covariances is not None
        factors, unscaled = self.noise.factors, self._unscaled()
        used, covariances = factors.components.any(axis=1), np.zeros_like(self.covariances)
        if not used.any():
            return covariances
        components, levels = factors.components[used], 1 + factors.variances[used]
        total, error = len(factors.sd) + factors.variances.sum(), np.sqrt(np.diag(unscaled))
        drawn = dense_prior.candidates(
            levels,
            self.noise.directions / factors.sd @ components.T,
            total,
            components @ (self.images.units.unevenness * factors.sd),
        )
        estimates = unscaled @ self.images.terms[..., 0] @ self.images.outcome
        for term, estimate in enumerate(estimates):
            sparse, rest = np.array([maps[term], estimate - maps[term]]) / error[term] / factors.sd
            covariances[term][np.ix_(used, used)] = dense_prior.averaged_covariance(
                drawn, components @ rest, levels, sparse @ sparse / total
            )
        return covariances


def _noise_of(regression: Regression, images: Images, uneven: bool) -> RealNoise:
    return fit_real_noise(
        images.residuals,
        max(round(images.dof), 1),
        regression.domain,
        constant=1 / images.units.unevenness,
        people=regression.people,
        uneven=uneven,
    )


def _shrinkage(excess: np.ndarray) -> tuple[np.ndarray, float]:
    """(I + excess)^−½ − I, and log det(I + excess)."""
    values, vectors = np.linalg.eigh((excess + excess.T) / 2)
    return vectors * ((1 + values) ** -0.5 - 1) @ vectors.T, float(np.log1p(values).sum())
