"""Least squares at each location by itself."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import xarray as xr

from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.data.formula.regression import Regression
from imagereg.data.formula.roles import Question
from imagereg.inference.problem import Problem
from imagereg.inference.settings import Settings
from imagereg.locationwise.multiple_testing import benjamini_hochberg
from imagereg.locationwise.summary import Summary, summary_bytes
from imagereg.models.base import Model
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.container import Result, group
from imagereg.results.maps import maps_from_student, student_interval
from imagereg.results.prediction import Prediction, normal_prediction
from imagereg.runtime.messages import InputError, count, listing

# From these dof, the cube root of a χ² is normal to within 0.0002 in probability.
_MANY_DOF = 100


@dataclass(frozen=True, eq=False, repr=False)
class MassUnivariate(Model):
    """Least squares at each location, with t maps and Benjamini-Hochberg discoveries.

        Y_i(s) = x_iᵀβ(s) + Σ_k M_ik(s) α_k(s) + ε_i(s),   ε_i(s) ~ N(0, σ²(s))

    With random terms it is a mixed model at each location, fitted by REML. Each location uses
    the subjects that it has. `maps` also holds the classical `t`, `p_value`, `dof`, `noise_sd`
    and, with random terms, `person_sd`.

    Args:
        formula: An image on the left. An image on the right enters by its value at s.
        controls: Terms that are adjusted for, and get no maps.
        family: "gaussian", or "bernoulli" for images of 0 and 1. Their maps are log odds, by
            Firth's bias-reduced logistic regression.
        errors: "robust" holds when people differ in variance, and "classical" assumes they do not.
        sigma: Terms in which the log of an image outcome's noise sd is linear, such as "site".
        variances: The study's image of the outcome's known variances.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> ir.maps(idata)["t"].dims
        ('term', 'location')

    Reference:
        Friston, K. J. et al. (1994). Statistical parametric maps in functional imaging: a general
        linear approach. Human Brain Mapping 2, 189–210.
    """

    _: KW_ONLY
    controls: str | None = None
    family: str = "gaussian"
    errors: str = "robust"
    sigma: str | None = None
    variances: str | None = None

    methods = ("ols",)
    kinds = ("image-on-scalar", "image-on-image")
    citation = (
        "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. "
        "Journal of the Royal Statistical Society B 57, 289–300."
    )
    takes_summary = True

    def bind(self, regression: Regression, progress: bool) -> Problem:
        return LocationWise(self, regression)

    def _question(self) -> Question:
        return replace(super()._question(), by_location=True)

    def _corridor(self, idata: Result, prob: float) -> xr.Dataset:
        """Šidák's (1967). The draws' would be too narrow: few subjects overstate correlations."""
        maps = group(idata, "maps")
        dof = maps["dof"] if "dof" in maps else maps.attrs["dof"]
        each = prob ** (1 / maps.sizes["location"])
        lower, upper = student_interval(maps["mean"], maps["sd"], dof, each)
        return xr.Dataset({"lower": lower, "upper": upper})

    def _memory(self, regression: Regression, method: str) -> float:
        return summary_bytes(regression, examples=False)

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
        variance += summary["person_sd"].values ** 2 if "person_sd" in summary else 0
        dof = fit["dof"].values if "dof" in fit else summary.attrs["dof"]
        return normal_prediction(mean, variance, prob, dof)

    def _describe(self, idata: Result) -> str:
        how = "A linear model was fitted by least squares"
        robust = ", with moderated sandwich errors," * (self.errors == "robust")
        return (
            f"{how} at each location. Its t tests{robust} were "
            "corrected within each map by the Benjamini-Hochberg procedure."
        )


class LocationWise(Problem):
    """The summary itself, with no prior."""

    def estimate(self, method: str, settings: Settings) -> Estimate:
        sample, terms = self.sample, self.regression.terms
        if (rows := len(sample.design)) <= sample.columns:
            raise InputError(
                f"{count(rows, 'subject')} cannot support {sample.columns} terms a location."
            )
        summary = self.summary
        found, noise_sd = summary.maps, np.sqrt(summary.variance)
        p_value, repeated = found.p_value, ((found.sd == 0) & (noise_sd > 0)).sum(axis=1)
        if repeated.any():
            where = (
                f"{terms[k]} at {count(repeated[k], 'location')}" for k in repeated.nonzero()[0]
            )
            self.regression.notes.say(
                "A predictor image is constant, or repeats other terms, so there is no estimate of "
                f"{listing(where)}. There the map is 0, and the p-value 1."
            )
        maps = maps_from_student(
            terms,
            found.estimate,
            found.sd,
            summary.residual_dof,
            found.dof,
            t=found.classical_t,
            p_value=p_value,
            q_value=benjamini_hochberg(p_value),
            noise_sd=noise_sd,
        )
        if sample.covariance is not None and sample.covariance.effects.terms:
            maps["person_sd"] = ("location", np.sqrt(summary.random_variance))
        fit = {
            "coef": (("column", "location"), summary.coef),
            "covariance_root": (("root_location", "column", "root_column"), summary.root),
            "dof": ("location", summary.dof),
        }
        draws = _draw(summary, settings)
        dims = {"coef": ("term", "location"), "sigma": ("location",)}
        posterior = draws_dataset(draws, dims, term=terms)
        return Estimate("asymptotic normal", posterior, maps, {"least_squares": xr.Dataset(fit)})

    def examine(self, estimate: Estimate) -> None:
        self.test_whole_maps(estimate)


def _draw(summary: Summary, settings: Settings) -> dict[str, np.ndarray]:
    """Draws whose intervals are the t intervals: if classical, from the flat-prior posterior.

    Their noise is a random mixture of the residual images, so locations correlate as those do.
    """
    rng, found, dof = np.random.default_rng(settings.seed), summary.maps, summary.dof
    coef, noise_sd = found.estimate, np.sqrt(summary.variance)
    number = settings.independent_draws(4 * (coef.size + noise_sd.size), default=400)
    images = _noise_images(summary, rng)
    mixing = rng.standard_normal((number * len(coef), len(images)), np.float32)
    draws = (mixing @ images).reshape(1, number, *coef.shape)
    sigma = np.empty((1, number, noise_sd.size), np.float32)
    # A Cholesky factor of the terms' covariance, which may be singular.
    upper = np.asarray(np.linalg.qr(summary.root[:, summary.mapped].mT, "r"))
    upper *= np.where(np.einsum("ltt->lt", upper) < 0, -1, 1)[..., None]
    upper = np.ascontiguousarray(upper.T, np.float32)
    scale, own_dof = noise_sd * found.inflation * (found.sd > 0), (found.dof != dof).any()
    coef, scale = coef.astype(np.float32), scale.astype(np.float32)
    spreads = _spreads(np.r_[dof[None], found.dof] if own_dof else dof[None], rng)
    for noise, own_sigma, spread in zip(draws[0], sigma[0], spreads, strict=False):
        own_sigma[:] = noise_sd * spread[0]
        turned = np.einsum("tc...,c...->t...", upper, noise)
        noise[:] = coef + scale * spread[-len(coef) :] * turned
    return {"coef": draws, "sigma": sigma}


def _spreads(dof: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Endless draws of √(ν / χ²_ν), for (row, location) ν.

    A location's rows of many dof share one normal draw (Wilson and Hilferty 1931), which is far
    cheaper than a χ² for each.
    """
    is_few = dof < _MANY_DOF
    few, variance = dof[is_few], (2 / (9 * np.maximum(dof, _MANY_DOF))).astype(np.float32)
    mean, sd = 1 - variance, np.sqrt(variance)
    while True:
        root = mean + sd * rng.standard_normal(dof.shape[1], np.float32)
        spread = 1 / (root * np.sqrt(root))
        spread[is_few] = np.sqrt(few / rng.chisquare(few))
        yield spread


def _noise_images(summary: Summary, rng: np.random.Generator) -> np.ndarray:
    """(row, location) residuals, with columns of length 1. Many people have theirs in bundles."""
    many = summary.sample.has_many_people
    images = next(summary.scores()).scores.copy() if many else summary.residuals()
    empty = ~images.any(axis=0)
    images[:, empty] = rng.normal(size=(len(images), empty.sum()))
    images /= np.sqrt(np.einsum("ij,ij->j", images, images, dtype=float))
    return images
