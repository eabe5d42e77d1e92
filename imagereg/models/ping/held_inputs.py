"""From a regression to `HeldData`, and what a first fit teaches about its noise and dense part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from imagereg.components.matrices import padded_stack
from imagereg.components.noise.covariance import FullNoise, Whitened, fit_full_noise
from imagereg.components.noise.patterns import EXAMPLES, moderate
from imagereg.components.scaling import rounded
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.regression import Regression
from imagereg.models.ping.held import ByRow, HeldData, SubjectImages, Subjects, Whitening
from imagereg.models.ping.inputs import StandardImages
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import Plan
from imagereg.models.ping.reduction import RowGroup, whitening_of

_MIXTURES = 64


@dataclass(frozen=True, eq=False)
class HeldInputs:
    """The images with an estimate of their noise, and the rows that stand for them."""

    regression: Regression
    images: StandardImages
    uneven_noise: bool
    noise: FullNoise
    of_subject: Whitened  # Σ
    groups: tuple[RowGroup, ...] = ()  # none, if the likelihood is that of the subjects' images

    @classmethod
    def of(
        cls, regression: Regression, images: StandardImages, *, uneven_noise: bool, dense: bool
    ) -> "HeldInputs":
        """With the noise of least squares' residuals."""
        noise = _noise_of(regression, images, uneven_noise)
        own = cls(regression, images, uneven_noise, noise, noise.covariance())
        if not dense:
            return own if regression.predictor_names else replace(own, groups=(own._scalar_rows(),))
        groups = own._predictor_rows() if regression.predictor_names else [own._scalar_rows()]
        return replace(own, groups=tuple(group.with_dense_part() for group in groups))

    @property
    def is_dense(self) -> bool:
        return any(group.covariances is not None for group in self.groups)

    @property
    def learns(self) -> bool:
        """Whether `given` changes anything."""
        return self.is_dense or not self.groups

    def given(self, draws: np.ndarray) -> "HeldInputs":
        """These inputs, given (draw, term, location) PING maps.

        With image predictors, least squares takes another part of the noise out at each location,
        so its residuals are rougher than the noise is. Those of a draw are not.
        """
        images, draws = self.images, self.images.units.gain * draws
        if self.groups:
            return replace(self, groups=tuple(group.given(draws) for group in self.groups))
        residuals = rounded(images.outcome - np.sum(images.terms * draws[0][:, None], axis=0))
        images = images._replace(residuals=residuals, dof=-np.diff(images.adjusters.shape)[0])
        noise = _noise_of(self.regression, images, self.uneven_noise)
        return replace(self, images=images, noise=noise, of_subject=noise.covariance())

    def shrinks_like(self, other: "HeldInputs") -> bool:
        """Whether the two have about the same dense priors."""
        return all(map(RowGroup.shrinks_like, self.groups, other.groups))

    def data(self, prior: Prior, components: int) -> HeldData:
        """The program's data, on the host."""
        images, (one, each) = self.images, whitening_of(self.of_subject)
        rows, design, dense, solver = images.outcome, images.terms, None, None
        whitening: Whitening | ByRow = one
        log_normaliser = len(images.residuals) * each
        if self.groups:
            rows = np.concatenate([group.rows for group in self.groups])
            design = np.concatenate([group.design for group in self.groups], axis=1)
            solver = np.moveaxis(np.linalg.pinv(design.T), 0, -1)
            parts = [group.likelihood() for group in self.groups]
            whitening, log_normaliser, dense = parts[0]
            if len(parts) > 1:
                stacked, log_normalisers, dense = jax.tree.map(padded_stack, *parts)
                whitening, log_normaliser = ByRow(stacked), log_normalisers.sum()
        return HeldData(
            plan=Plan(components),
            prior=prior,
            rows=rows,
            design=design,
            whitening=whitening,
            log_normaliser=log_normaliser,
            dense=dense,
            solver=solver,
            examples=_examples(images),
            subjects=self._subjects(one, each),
            units=images.units,
            noise={"sigma": np.sqrt(np.mean(self.noise_sd**2)), **self.noise.local.parameters},
        )

    @property
    def noise_sd(self) -> np.ndarray:
        """At each location, in the user's units."""
        images = self.images
        variance = np.sum(images.residuals**2, axis=0) / images.dof
        return images.units.outcome * images.units.unevenness * np.sqrt(variance)

    def _subjects(self, whitening: Whitening, log_normaliser: float) -> Subjects | SubjectImages:
        images = self.images
        log_normaliser -= np.log(images.units.outcome * images.units.unevenness).sum()
        if self.regression.predictor_names:
            given = images.outcome, images.terms, images.adjusters
            return SubjectImages(whitening, *given, log_normaliser)
        # A large study's subjects get no densities, each of which would take a pass.
        some = slice(int(images.is_bundled) or None)
        mixing = np.c_[images.adjusters, factorise(images.terms[..., 0].T).basis][some]
        residuals, squares = _weighted(whitening, images.residuals[some])
        return Subjects(whitening, residuals, squares, mixing, log_normaliser)

    def _scalar_rows(self) -> RowGroup:
        images, root = self.images, factorise(self.images.terms[..., 0].T).root
        mixing = np.linalg.inv(root)
        return RowGroup(
            rows=root.T @ images.products,
            design=mixing.T[..., None],
            mixing=mixing,
            unit=images.units.unevenness,
            examples=_examples(images),
            noise=self.noise,
            of_row=self.of_subject,
        )

    def _predictor_rows(self) -> Iterator[RowGroup]:
        """A residual times a random mixture of Q_k's images has row k's covariance."""
        images, people = self.images, self.regression.people
        # A seed's own stream may have simulated the predictor, which a mixture would then match.
        (rng,) = np.random.default_rng(0).spawn(1)
        some = slice(None, None, -(-len(images.residuals) // EXAMPLES))
        residuals, squares = images.residuals[some], np.sum(images.residuals**2, axis=0)
        people = None if people is None else people[some]
        share = len(residuals) / len(images.residuals)
        for k, span in enumerate(factorise(images.terms.T).basis.T):
            design = np.sum(images.terms * span, axis=1)
            products = residuals * (rng.normal(size=(len(residuals), len(span))) @ span)
            products *= np.sqrt(share * squares / np.sum(products**2, axis=0).clip(1e-300))
            own = images._replace(residuals=rounded(products), dof=share * images.dof)
            unit = images.units.unevenness * np.sqrt(len(span)) / design[k]
            noise = _fitted(self.regression, own, unit, people, self.uneven_noise)
            yield RowGroup(
                rows=np.sum(span * images.outcome, axis=0)[None],
                design=design[:, None],
                mixing=np.eye(1),
                unit=unit,
                examples=_examples(own),
                noise=noise,
                of_row=noise.covariance(),
            )


def _noise_of(regression: Regression, images: StandardImages, uneven: bool) -> FullNoise:
    people = None if images.is_bundled else regression.people
    return _fitted(regression, images, images.units.unevenness, people, uneven)


def _fitted(
    regression: Regression, images: StandardImages, unit: np.ndarray, people: Any, uneven: bool
) -> FullNoise:
    return fit_full_noise(
        images.residuals,
        max(round(images.dof), 1),
        regression.domain,
        constant=1 / unit,
        gain=images.units.gain,
        people=people,
        uneven=uneven,
    )


def _examples(images: StandardImages) -> np.ndarray:
    """A root of the residuals' covariance, of few rows."""
    residuals, dof = images.residuals, images.dof
    if len(residuals) > _MIXTURES:
        residuals = np.random.default_rng(0).normal(size=(_MIXTURES, len(residuals))) @ residuals
    variance = moderate(np.sum(images.residuals**2, axis=0) / dof, dof)
    return residuals * np.sqrt(variance / np.maximum(np.sum(residuals**2, axis=0), 1e-30))


def _weighted(whitening: Whitening, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The images times the noise's precision, and their whitened sums of squares."""
    root, (_, basis, shrinkage) = whitening.local.matrix(), whitening
    white = images @ root.T
    white += white @ basis.T @ (2 * shrinkage + shrinkage @ shrinkage) @ basis
    weighted = white @ root
    return weighted, np.vecdot(weighted, images)
