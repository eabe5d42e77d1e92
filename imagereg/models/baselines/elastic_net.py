"""Penalised regression of a scalar outcome: the elastic net, and ridge."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr
from scipy import special, stats

from imagereg.components.ridge import fit_ridge, spectrum
from imagereg.components.scaling import Standardised, standardise
from imagereg.data.formula.regression import NewSubjects, Regression
from imagereg.inference.settings import Settings
from imagereg.locationwise.multiple_testing import benjamini_hochberg
from imagereg.models.base import Model
from imagereg.models.baselines.logistic import solve_logistic, weighted
from imagereg.models.baselines.path import FOLDS, Solution, solve
from imagereg.results import held_out
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.container import Result, group_names, json_attr
from imagereg.results.maps import interval, maps_from_draws
from imagereg.results.prediction import Prediction, normal_prediction, scalar_predictor
from imagereg.runtime.messages import InputError, require_between, require_choice, warn


@dataclass(frozen=True, eq=False, repr=False)
class ElasticNet(Model):
    """The elastic net on the image's values, with the scalar terms unpenalised.

        minimise ‖y − Xγ − Mβ‖² / 2n + λ·l1_ratio·‖β‖₁ + λ·(1 − l1_ratio)·‖β‖² / 2

    The outcome and each image are scaled to unit variance first. For a binary outcome, the mean
    log loss takes the place of the first term.

    Args:
        formula: A scalar on the left, and images and scalars on the right.
        controls: More scalar terms.
        l1_ratio: 0 is ridge regression, and 1 the lasso.
        penalty: λ, or "cv" to choose it by cross-validation (leave-one-out for linear ridge).
        family: "gaussian", or "bernoulli" for logistic regression of a binary scalar.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_scalar_on_image(60, shape=(8, 8))
        >>> idata = ir.ElasticNet("outcome ~ image", l1_ratio=0).fit(study)
        >>> ir.maps(idata)["mean"].dims
        ('term', 'location')

    Reference:
        Zou, H. and Hastie, T. (2005). Regularization and variable selection via the elastic net.
        Journal of the Royal Statistical Society B 67, 301–320.
    """

    _: KW_ONLY
    controls: str | None = None
    l1_ratio: float = 0.5
    penalty: float | str = "cv"
    family: str = "gaussian"

    methods = ("penalised",)
    kinds = ("scalar-on-image",)
    citation = (
        "Zou, H. and Hastie, T. (2005). Regularization and variable selection via the elastic "
        "net. Journal of the Royal Statistical Society B 67, 301–320."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("family", self.family, ("gaussian", "bernoulli"))
        require_between("l1_ratio", self.l1_ratio, 0, 1, closed=True)
        if self.penalty != "cv":
            require_between('penalty, unless it is "cv",', self.penalty, 0)

    def _corridor(self, idata: Result, prob: float) -> xr.Dataset:
        warn(
            "ElasticNet's corridor has no stated coverage. Its draws leave out the bias of the "
            "penalty and the locations that were not selected, so it seldom holds the whole true "
            "map."
        )
        return super()._corridor(idata, prob)

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        binary = self.family == "bernoulli"
        data = standardise(regression, np.float64, family=self._family())
        (subjects, number), details, groups = data.scalars.shape, {}, {}
        if subjects < number + 2 * FOLDS:
            raise InputError(f"ElasticNet needs {2 * FOLDS} more subjects than scalar terms.")
        given = None if self.penalty == "cv" else float(self.penalty)
        if binary:
            coef, gamma, logit, penalty, converged = solve_logistic(data, self.l1_ratio, given)
            step = weighted(data, logit)
            working = data._replace(outcome=step.outcome[:subjects], images=step.images[:subjects])
        else:
            coef, penalty, errors, converged = self._solve(data, given)
            working, gamma, errors = data, np.zeros(number), errors * data.units.outcome
            details["held_out_rmse"] = float(np.sqrt(np.mean(errors**2)))
            groups[held_out.GROUP] = held_out.held_out_group(
                regression.subjects, regression.outcome, regression.outcome - errors
            )
        # The ridge prior under which this solution is the posterior mean, by |β| ≈ β² / 2|β̂|.
        size = np.abs(coef) if self.l1_ratio else np.ones_like(coef)
        weight = subjects * penalty * (self.l1_ratio + (1 - self.l1_ratio) * size)
        dof = _residual_dof(working, size > 0, subjects * penalty * (1 - self.l1_ratio))
        draws, z = _gaussian_reading(working, coef, size / weight, dof, settings, binary)
        if binary:
            spread = np.sqrt(subjects) * draws["scalar_coef"] @ step.root.T
            draws["scalar_coef"] = gamma + spread - (draws["coef"] - coef) @ step.overlap.T

        shape, units = regression.predictors.shape[1:], data.units
        mean = coef.reshape(shape) * units.coef
        draws["coef"] = draws["coef"].reshape(1, -1, *shape) * units.coef
        flat = draws["coef"].reshape(*draws["sigma"].shape, -1)
        draws["scalar_coef"] = units.scalar_coef(draws["scalar_coef"], flat)
        sigma = draws.pop("sigma")
        draws |= {} if binary else {"sigma": sigma * units.outcome}
        q_value = benjamini_hochberg(2 * stats.norm.sf(np.abs(z.reshape(shape))))
        terms, scalars = regression.predictor_names, regression.design.names
        sd = draws["coef"].std(axis=(0, 1))
        summary = maps_from_draws(terms, mean, sd, draws["coef"], q_value=q_value)
        summary["scalar_mean"] = ("scalar_term", units.scalar_coef(gamma, mean.ravel()))
        dims = {"coef": ("term", "location"), "scalar_coef": ("scalar_term",)}
        return Estimate(
            "asymptotic normal",
            draws_dataset(draws, dims, term=terms, scalar_term=scalars),
            summary.assign_coords(scalar_term=np.array(scalars, str)),
            groups=groups,
            details={"penalty": penalty} | details,
            problems=[] if converged else ["Coordinate descent did not converge. Raise penalty."],
        )

    def _solve(self, data: Standardised, penalty: float | None) -> Solution:
        if self.l1_ratio:
            return solve(data.images, data.outcome, self.l1_ratio, penalty)
        subjects = len(data.outcome)
        ridge = fit_ridge(data.outcome, data.scalars, data.images, penalty and penalty * subjects)
        return Solution(ridge.coef, ridge.penalty / subjects, ridge.errors, True)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        mean, draws = scalar_predictor(idata, new)
        if self.family == "bernoulli":
            return Prediction(special.expit(mean), *special.expit(interval(draws, prob)))
        if held_out.GROUP in group_names(idata):
            return held_out.held_out_prediction(idata, mean, prob)
        # Results of imagereg 0.1.0 have no such group.
        return normal_prediction(mean, json_attr(idata, "details")["held_out_rmse"] ** 2, prob)

    def _describe(self, idata: Result) -> str:
        name = (
            f"the elastic net (mixing {self.l1_ratio:g})" if self.l1_ratio else "ridge regression"
        )
        name += " with a logistic likelihood" * (self.family == "bernoulli")
        how = "chosen by cross-validation" if self.penalty == "cv" else "fixed"
        return (
            f"The image's coefficients were estimated by {name}, with the penalty {how} at "
            f"{json_attr(idata, 'details')['penalty']:.3g} on standardised data. Intervals are "
            "conditional on the selected locations. Discoveries come from debiased z scores and "
            "the Benjamini-Hochberg procedure, which treats the locations as uncorrelated."
        )


def _residual_dof(data: Standardised, active: np.ndarray, ridge: float) -> float:
    """Subjects less the fit's degrees of freedom, which are those of ridge on the active set."""
    values, _ = spectrum(data.images[:, active])
    return max(len(data.outcome) - data.scalars.shape[1] - np.sum(values / (values + ridge)), 1)


def _gaussian_reading(
    data: Standardised,
    coef: np.ndarray,
    prior: np.ndarray,
    dof: float,
    settings: Settings,
    binary: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Draws under β ~ N(0, σ²·diag(prior)), and each location's debiased z score."""
    rng, (subjects, scalars) = np.random.default_rng(settings.seed), data.scalars.shape
    active = np.flatnonzero(prior)
    scaled = data.images[:, active] * np.sqrt(prior[active])
    values, vectors = spectrum(scaled)
    residual = data.outcome - data.images @ coef
    number = settings.independent_draws(coef.nbytes, default=400)
    sigma = np.ones(number) if binary else np.sqrt(residual @ residual / rng.chisquare(dof, number))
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
