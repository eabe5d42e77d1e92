"""Least squares at each location by itself."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr
from scipy import stats

from imagereg.data.regression import NewSubjects, Regression
from imagereg.evidence.least_squares import least_squares, location_blocks
from imagereg.evidence.multiple_testing import benjamini_hochberg
from imagereg.inference.settings import Settings
from imagereg.messages import InputError, count
from imagereg.models.base import Model
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.container import Result, group
from imagereg.results.maps import maps_from_student
from imagereg.results.prediction import Prediction, normal_prediction


@dataclass(frozen=True, eq=False, repr=False)
class MassUnivariate(Model):
    """Least squares at each location, with t maps and Benjamini-Hochberg discoveries.

        Y_i(s) = x_iᵀβ(s) + Σ_k M_ik(s) α_k(s) + ε_i(s),   ε_i(s) ~ N(0, σ²(s))

    `maps` also holds `t`, `p_value` and `noise_sd`.

    Args:
        formula: An image on the left. An image on the right enters by its value at s.
        controls: Terms that are adjusted for, and get no maps.
    """

    _: KW_ONLY
    controls: str | None = None

    methods = ("ols",)
    citation = (
        "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. "
        "Journal of the Royal Statistical Society B 57, 289–300."
    )

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        scalars = np.c_[regression.design.values, regression.controls.values]
        terms = regression.design.names + regression.predictor_names
        if not terms:
            raise InputError(f"The formula {self.formula!r} has no term to map.")
        coef, root, noise_sd, dof = _local_fit(scalars, regression.predictors, regression.outcome)
        shown = np.r_[: len(regression.design.names), scalars.shape[1] : len(coef)]
        sd = np.linalg.norm(root[:, shown], axis=-1).T * noise_sd
        t = np.divide(coef[shown], sd, out=np.zeros_like(sd), where=sd > 0)
        p_value = 2 * stats.t.sf(np.abs(t), dof)
        summary = maps_from_student(
            terms,
            coef[shown],
            sd,
            dof,
            t=t,
            p_value=p_value,
            q_value=benjamini_hochberg(p_value),
            noise_sd=noise_sd,
        )
        draws = _draw(coef[shown], root[:, shown], noise_sd, dof, settings)
        dims = {"coef": ("term", "location"), "sigma": ("location",)}
        fit = xr.Dataset(
            {
                "coef": (("column", "location"), coef),
                "covariance_root": (("root_location", "column", "root_column"), root),
            }
        )
        posterior = draws_dataset(draws, dims, term=terms)
        return Estimate("asymptotic normal", posterior, summary, {"least_squares": fit})

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        fit, summary = group(idata, "least_squares"), group(idata, "maps")
        coef, root = fit["coef"].values, fit["covariance_root"].values
        scalars = np.c_[new.design.values, new.controls.values]
        mean, leverage = np.empty((2, len(scalars), coef.shape[1]))
        for row, images in enumerate(new.predictors):
            local = np.r_[np.repeat(scalars[row, :, None], coef.shape[1], axis=1), images]
            mean[row] = (local * coef).sum(axis=0)
            leverage[row] = np.square(local.T[:, None] @ root).sum(axis=(1, 2))
        variance = summary["noise_sd"].values ** 2 * (1 + leverage)
        return normal_prediction(mean, variance, prob, summary.attrs["dof"])

    def _describe(self, idata: Result) -> str:
        return (
            "A linear model was fitted by least squares at each location. Two-sided t tests were "
            "corrected within each map by the Benjamini-Hochberg procedure."
        )


def _local_fit(
    scalars: np.ndarray, images: np.ndarray, outcome: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Coefficients, R with RRᵀ = (XᵀX)⁻¹ at each location (or one for all), σ(s) and the dof."""
    subjects, channels, locations = images.shape
    columns = scalars.shape[1] + channels
    if subjects <= columns:
        raise InputError(f"{count(subjects, 'subject')} cannot support {columns} terms a location.")
    if not channels:
        fit = least_squares(scalars, outcome)
        root = np.linalg.inv(np.linalg.qr(scalars, mode="r"))
        return fit.coef, root[None], np.sqrt(fit.variance), fit.dof
    coef, root = np.empty((columns, locations)), np.empty((locations, columns, columns))
    noise_sd, dof = np.empty(locations), subjects - columns
    for block in location_blocks(images):
        local = images[..., block].transpose(2, 0, 1)
        design = np.concatenate([np.broadcast_to(scalars, (len(local), *scalars.shape)), local], -1)
        # A pseudo-inverse, because a predictor may be constant at a location, as a seed map is.
        norms = np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
        left, singular, right = np.linalg.svd(design / norms, full_matrices=False)
        inverse = np.where(singular > 1e-7, 1 / np.maximum(singular, 1e-7), 0)
        root[block] = right.mT * inverse[:, None] / np.where(norms.mT > 1e-300, norms.mT, 1)
        values = outcome[:, block].T[..., None]
        solution = root[block] @ (left.mT @ values)
        coef[:, block] = solution[..., 0].T
        noise_sd[block] = np.linalg.norm(values - design @ solution, axis=(1, 2)) / np.sqrt(dof)
    return coef, root, noise_sd, dof


def _draw(
    coef: np.ndarray, root: np.ndarray, noise_sd: np.ndarray, dof: int, settings: Settings
) -> dict[str, np.ndarray]:
    """Draws from each location's flat-prior posterior, whose intervals are the t intervals."""
    rng = np.random.default_rng(settings.seed)
    number = settings.independent_draws(4 * (coef.size + noise_sd.size), default=400)
    draws = np.empty((1, number, *coef.shape), np.float32)
    sigma = np.empty((1, number, noise_sd.size), np.float32)
    for k in range(number):
        sigma[0, k] = noise_sd * np.sqrt(dof / rng.chisquare(dof, noise_sd.size))
        noise = rng.normal(size=(noise_sd.size, root.shape[-1]))
        draws[0, k] = coef + sigma[0, k] * np.einsum("...tc,...c->t...", root, noise)
    return {"coef": draws, "sigma": sigma}
