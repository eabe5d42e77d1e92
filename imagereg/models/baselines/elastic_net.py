"""Penalised least squares for a scalar outcome: the elastic net, and ridge."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import stats

from imagereg.data.regression import NewSubjects, Regression
from imagereg.evidence.multiple_testing import benjamini_hochberg
from imagereg.inference.settings import Settings
from imagereg.inference.standardise import Standardised, standardise
from imagereg.messages import InputError, require_between
from imagereg.models.base import Model
from imagereg.models.baselines.path import FOLDS, solve
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.container import Result, json_attr
from imagereg.results.maps import maps_from_draws
from imagereg.results.prediction import Prediction, normal_prediction, scalar_predictor


@dataclass(frozen=True, eq=False, repr=False)
class ElasticNet(Model):
    """The elastic net on the image's values, with the scalar terms unpenalised.

        minimise ‖y − Xγ − Mβ‖² / 2n + λ·l1_ratio·‖β‖₁ + λ·(1 − l1_ratio)·‖β‖² / 2

    The outcome and each image are scaled to unit variance first.

    Args:
        formula: A scalar on the left, and images and scalars on the right.
        controls: More scalar terms.
        l1_ratio: 0 is ridge regression, and 1 the lasso.
        penalty: λ, or "cv" to choose it by cross-validation (leave-one-out for ridge).
    """

    _: KW_ONLY
    controls: str | None = None
    l1_ratio: float = 0.5
    penalty: float | str = "cv"

    methods = ("penalised",)
    citation = (
        "Zou, H. and Hastie, T. (2005). Regularization and variable selection via the elastic "
        "net. Journal of the Royal Statistical Society B 67, 301–320."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("l1_ratio", self.l1_ratio, 0, 1, closed=True)
        if self.penalty != "cv":
            require_between('penalty, unless it is "cv",', self.penalty, 0)

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        data = standardise(regression, np.float64)
        if len(data.outcome) < data.scalars.shape[1] + 2 * FOLDS:
            raise InputError(f"ElasticNet needs {2 * FOLDS} more subjects than scalar terms.")
        given = None if self.penalty == "cv" else float(self.penalty)
        if self.l1_ratio == 0:
            (coef, penalty, error), converged = _ridge(data, given), True
        else:
            coef, penalty, error, converged = solve(data.images, data.outcome, self.l1_ratio, given)
        # The ridge prior under which this solution is the posterior mean, by |β| ≈ β² / 2|β̂|.
        size = np.abs(coef) if self.l1_ratio else np.ones_like(coef)
        weight = len(data.outcome) * penalty * (self.l1_ratio + (1 - self.l1_ratio) * size)
        dof = _residual_dof(data, size > 0, len(data.outcome) * penalty * (1 - self.l1_ratio))
        draws, z = _gaussian_reading(data, coef, size / weight, dof, settings)

        shape, units = regression.predictors.shape[1:], data.units
        mean = coef.reshape(shape) * units.coef
        draws["coef"] = draws["coef"].reshape(1, -1, *shape) * units.coef
        flat = draws["coef"].reshape(*draws["sigma"].shape, -1)
        draws["scalar_coef"] = units.scalar_coef(draws["scalar_coef"], flat)
        draws["sigma"] = draws["sigma"] * units.outcome
        q_value = benjamini_hochberg(2 * stats.norm.sf(np.abs(z.reshape(shape))))
        terms, scalars = regression.predictor_names, regression.design.names
        sd = draws["coef"].std(axis=(0, 1))
        summary = maps_from_draws(terms, mean, sd, draws["coef"], q_value=q_value)
        summary["scalar_mean"] = (
            "scalar_term",
            units.scalar_coef(np.zeros(len(scalars)), mean.ravel()),
        )
        dims = {"coef": ("term", "location"), "scalar_coef": ("scalar_term",)}
        return Estimate(
            "asymptotic normal",
            draws_dataset(draws, dims, term=terms, scalar_term=scalars),
            summary.assign_coords(scalar_term=np.array(scalars, str)),
            details={"penalty": penalty, "held_out_rmse": np.sqrt(error) * units.outcome},
            problems=[] if converged else ["Coordinate descent did not converge. Raise penalty."],
        )

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        error = json_attr(idata, "details")["held_out_rmse"]
        return normal_prediction(scalar_predictor(idata, new)[0], error**2, prob)

    def _describe(self, idata: Result) -> str:
        name = (
            f"the elastic net (mixing {self.l1_ratio:g})" if self.l1_ratio else "ridge regression"
        )
        how = "chosen by cross-validation" if self.penalty == "cv" else "fixed"
        return (
            f"The image's coefficients were estimated by {name}, with the penalty {how} at "
            f"{json_attr(idata, 'details')['penalty']:.3g} on standardised data. Intervals are "
            "conditional on the selected locations. Discoveries come from debiased z scores and "
            "the Benjamini-Hochberg procedure, which treats the locations as uncorrelated."
        )


def _ridge(data: Standardised, penalty: float | None) -> tuple[np.ndarray, float, float]:
    """The coefficients, the penalty and the exact leave-one-out mean squared error."""
    subjects = len(data.outcome)
    values, vectors = _spectrum(data.images)
    grid = (
        values.sum() / subjects * np.logspace(-5, 3, 81)
        if penalty is None
        else subjects * np.array([penalty])
    )
    rotated, shrink = vectors.T @ data.outcome, values / (values + grid[:, None])
    hat = shrink @ np.square(vectors).T + np.square(data.scalars).sum(axis=1) / subjects
    residual = data.outcome - (shrink * rotated) @ vectors.T
    # A subject alone in its level has leverage 1, and says nothing about the penalty.
    errors = np.square(residual / np.maximum(1 - hat, 1e-6)).mean(axis=1)
    # Near interpolation the leave-one-out error is too noisy to be trusted.
    trusted = (hat.mean(axis=1) < 0.9) | (grid == grid[-1])
    best = np.where(trusted, errors, np.inf).argmin()
    coef = data.images.T @ (vectors @ (rotated / (values + grid[best])))
    return coef, float(grid[best] / subjects), float(errors[best])


def _residual_dof(data: Standardised, active: np.ndarray, ridge: float) -> float:
    """Subjects less the fit's degrees of freedom, which are those of ridge on the active set."""
    values, _ = _spectrum(data.images[:, active])
    return max(len(data.outcome) - data.scalars.shape[1] - np.sum(values / (values + ridge)), 1)


def _gaussian_reading(
    data: Standardised, coef: np.ndarray, prior: np.ndarray, dof: float, settings: Settings
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Draws under β ~ N(0, σ²·diag(prior)), and each location's debiased z score."""
    rng, (subjects, scalars) = np.random.default_rng(settings.seed), data.scalars.shape
    active = np.flatnonzero(prior)
    scaled = data.images[:, active] * np.sqrt(prior[active])
    values, vectors = _spectrum(scaled)
    residual = data.outcome - data.images @ coef
    number = settings.independent_draws(coef.nbytes, default=400)
    sigma = np.sqrt(residual @ residual / rng.chisquare(dof, number))
    # Matheron's rule: a draw from the prior, less the fit to its own simulated data.
    white = rng.normal(size=(number, len(active)))
    simulated = white @ scaled.T + rng.normal(size=(number, subjects))
    white -= (simulated @ vectors / (1 + values)) @ vectors.T @ scaled
    draws = np.tile(coef, (number, 1))
    draws[:, active] += sigma[:, None] * white * np.sqrt(prior[active])
    orthogonal = sigma[:, None] * rng.normal(size=(number, scalars)) / np.sqrt(subjects)
    # Bellec and Zhang (2022): the correction by the residual degrees of freedom.
    spread = np.sqrt(np.einsum("ij,ij->j", data.images, data.images) / (subjects - scalars))
    score = data.images.T @ residual / np.maximum(spread, 1e-12)
    z = (dof * spread * coef + score) / np.linalg.norm(residual)
    return {"coef": draws, "sigma": sigma[None], "scalar_coef": orthogonal[None]}, z


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero eigenvalues of AAᵀ and their eigenvectors, through the smaller Gram matrix."""
    wide = matrix.shape[0] <= matrix.shape[1]
    values, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    keep = values > 1e-10 * values.max(initial=0)
    values, vectors = values[keep], vectors[:, keep]
    return values, vectors if wide else matrix @ vectors / np.sqrt(values)
