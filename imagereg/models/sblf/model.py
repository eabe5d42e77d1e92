"""The SBLF model: its options, and what it does with them."""

from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from imagereg.data.formula.regression import Kind, NewSubjects, Regression
from imagereg.data.images.atlas import atlas_labels
from imagereg.data.study import Study
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings
from imagereg.models.base import Model, Program
from imagereg.models.sblf import gibbs, prediction, reporting, summaries
from imagereg.models.sblf.fitting import (
    MOST_FACTORS,
    Length,
    Plan,
    fit_parcel,
    number_of_knots,
    tune,
)
from imagereg.models.sblf.inputs import Parcel
from imagereg.models.sblf.program import program
from imagereg.models.sblf.stitching import channels_of, covariates, stitch
from imagereg.results.assemble import Estimate
from imagereg.results.container import Result, json_attr
from imagereg.results.prediction import Prediction
from imagereg.runtime.messages import (
    InputError,
    count,
    require_between,
    require_choice,
    require_integer,
)
from imagereg.runtime.tasks import run_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_SUBJECTS = 5
_MOST_DRAWS = 1000
# A sweep over local coefficients that vary costs more, and so does each stored draw.
_VARYING_LENGTH = Length(samples=1000, kept=250)
# A client is no option of the model, since options are saved with the result.
_client: ContextVar[Any] = ContextVar("client", default=None)


@dataclass(frozen=True, eq=False, repr=False)
class SBLF(Model):
    """Predict an image from other images, through a few latent factors and a local term.

        Z_i(v) = U(v) + Σ_p c_p(v) X_ip(v) + Σ_m θ_im b_m(v) + e_i(v),
        θ_i = Λη_i + ζ_i,   η_ik = Σ_v′ β_k(v′) Σ_p γ_p ν_p X_ip(v′) + w_iᵀδ_k + ε_ik

    `fit` gives maps over (term, location), and `ir.predict` images over (subject, location). The
    posterior holds `loadings` and `factor_coef` (knot, factor), and `predictor_weight` and
    `local_coef` (predictor). With an atlas, each of those has a `parcel` dim first.

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.sblf_latent(60, side=16, predictors=4, active=2, factors=2)
    >>> model = ir.SBLF("outcome ~ image", factors=2, bandwidth=0.06, knots=24, local="constant")
    >>> idata = model.fit(study, num_chains=2, num_samples=1000, progress=False)
    >>> (model.inclusion(idata) > 0.5).values.tolist()
    [True, True, False, False]

    Args:
        formula: `task ~ rest + age`. Each channel of an image on the right is a predictor.
        factors: K; or "elbow" (of the significant loading counts), "prediction" (held-out
            error), or "auto", which is the held-out error. With a local term, K may be 0.
        knots: The size of each parcel's basis: by default a quarter of its locations, up to 100.
        bandwidth: b of exp(−b‖v − knot‖²), in the domain's units, or "cv".
        prior: "learned" shrinks the predictors' effects as far as the data ask, in any units,
            and gives each a scale ν_p of its own, of either sign. "pooled" holds ν at 1. "paper"
            also fixes every hyperparameter at 1, in the data's own units.
        atlas: A path or an array of labels. Each parcel is fitted by itself.
        errors: "robust" widens the posterior of constant local coefficients where subjects differ
            in slope or variance, and "classical" does not. SBLF makes no tests.
        local: The coefficients c_p(v): "constant" over each parcel, "varying" about such a
            constant, or False for none, as in the paper. "auto" chooses between the first two by
            held-out error, and is False with prior="paper".

    References:
        Guo, C., Kang, J. and Johnson, T. D. (2022). A spatial Bayesian latent factor model for
        image-on-image regression. Biometrics.
    """

    _: KW_ONLY
    factors: int | str = "auto"
    knots: int | None = None
    bandwidth: float | str = "cv"
    prior: str = "learned"
    atlas: Any = None
    errors: str = "robust"
    local: str | bool = "auto"

    methods = ("gibbs",)
    kinds = ("image-on-image",)
    citation = (
        "Guo, C., Kang, J. and Johnson, T. D. (2022). A spatial Bayesian latent factor model for "
        "image-on-image regression. Biometrics."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("prior", self.prior, ("learned", "pooled", "paper"))
        if isinstance(self.factors, str):
            require_choice("rule for factors", self.factors, ("auto", "elbow", "prediction"))
        else:
            require_integer("factors", self.factors, 0)
        require_choice("kind of local term", self.local, ("auto", "constant", "varying", False))
        if self.factors == 0 and not self._local_kinds():
            raise InputError("With factors=0 and no local term, nothing predicts. Use MeanImage.")
        if isinstance(self.bandwidth, str):
            require_choice("rule for bandwidth", self.bandwidth, ("cv",))
        else:
            require_between("bandwidth", self.bandwidth, 0)
        if self.knots is not None:
            require_integer("knots", self.knots)
        if hasattr(self.atlas, "header"):
            raise InputError("atlas is saved with the result, so give its path or its labels.")
        if isinstance(self.atlas, Path):
            object.__setattr__(self, "atlas", str(self.atlas))

    def fit(self, study: Study, *, client: Any = None, **options: Any) -> Result:
        """As `Model.fit`. With a `dask.distributed.Client`, the parcels run on its workers."""
        token = _client.set(client)
        try:
            return super().fit(study, **options)
        finally:
            _client.reset(token)

    def inclusion(self, idata: Result) -> xr.DataArray:
        """P(γ_p = 1 | data), that a predictor drives the factors, over ([parcel,] predictor).

        It is 0.5 before any data, and stays there in a fit without factors.
        """
        return summaries.inclusion(idata)

    def local_maps(self, idata: Result, prob: float = 0.95) -> xr.Dataset:
        """c_p(v), a predictor's effect at its own location, over (predictor, location)."""
        return summaries.local_maps(idata, prob)

    def loading_maps(self, idata: Result, prob: float = 0.95) -> xr.Dataset:
        """Each factor's effect on the outcome: `mean`, `sd`, `lower` and `upper` by location."""
        return summaries.factor_maps(idata, "loadings", prob)

    def coefficient_maps(self, idata: Result, prob: float = 0.95) -> xr.Dataset:
        """β_k(v′), a selected predictor's effect on each factor, laid out as `loading_maps`."""
        return summaries.factor_maps(idata, "factor_coef", prob)

    def psi(
        self,
        idata: Result,
        *,
        row: int | None = None,
        column: int | None = None,
        predictor: str | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """ψ(v, v′), the change in the outcome at v for a unit rise in a predictor at v′.

        Args:
            idata: The result.
            row: v, for a map over v′.
            column: v′, for a map over v.
            predictor: Whose effect, counting 0 where it is left out, and with its local term at
                v = v′. By default, the mean effect through the factors of those selected.
            prob: The intervals' probability.
        """
        given = [location for location in (row, column) if location is not None]
        if len(given) != 1:
            raise InputError("Give one of row (a location of the outcome) and column.")
        names = json_attr(idata, "inputs")["predictors"]
        if predictor is not None:
            require_choice("predictor", predictor, names)
        which = None if predictor is None else names.index(predictor)
        return summaries.psi(idata, given[0], row is not None, which, prob)

    def plot_factors(self, idata: Result) -> "Figure":
        """The significant loading counts and the held-out errors, with each rule's choice."""
        return reporting.plot_factors(idata)

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        labels, parcels = self._parcels(regression)
        several = len(parcels) > 1
        knots = [number_of_knots(self.knots, parcel.domain.size) for parcel in parcels]
        factors = MOST_FACTORS if isinstance(self.factors, str) else max(self.factors, 1)
        terms = len(regression.design.names) + len(regression.images) - 1
        values = terms * len(labels) + 2 * len(parcels) * max(knots) * factors
        # While parcels are stitched, their draws are held twice.
        room = settings.memory_budget / (8 * settings.num_chains)
        length = Length(1000 if several else 4000, int(np.clip(room // values, 1, _MOST_DRAWS)))
        varying = length if several else _VARYING_LENGTH
        if "varying" in self._local_kinds():
            largest = max(parcel.predictors[0].size for parcel in parcels)
            kept = min(varying.kept, length.kept, max(int(room // largest), 1))
            varying = varying._replace(kept=kept)
        each = replace(settings, progress=settings.progress and not several)
        fits = run_tasks(
            fit_parcel,
            self._plan(regression, each, varying if several else length, varying),
            list(enumerate(parcels)),
            client=_client.get(),
            label="Parcels",
            progress=settings.progress and several,
        )
        for name in ("knots", "factors"):
            asked, least = getattr(self, name), min(fit.details[name] for fit in fits)
            if not isinstance(asked, str | None) and least < asked:
                regression.notes.say(
                    f"{name}={asked} is more than the locations or subjects can support, and was "
                    f"lowered{', in some parcels,' if several else ''} to {least}."
                )
        estimate = stitch(regression, labels, fits)
        if "held_out_error" in fits[0].details:
            own, plain = reporting.held_out_errors(estimate.details, labels)
            if own >= plain:
                regression.notes.warn(
                    f"In held-out subjects the model predicts no better than the mean image "
                    f"(squared errors of {own:.3g} and {plain:.3g}). Its maps and inclusion "
                    "probabilities are no ground for a finding."
                )
        return estimate

    def _program(self, regression: Regression) -> Program:
        return self._sampler(regression)[2]

    def _sampler(self, regression: Regression) -> tuple[Sampler, Any, Program]:
        if self.atlas is not None:
            raise InputError("Each parcel has a program of its own. Mask the study to one parcel.")
        plan = self._plan(regression, Settings(), _VARYING_LENGTH, _VARYING_LENGTH)
        reduction, factors, local, _ = tune(plan, self._parcels(regression)[1][0])
        data = reduction.data(factors, max(factors, 1), local)
        return gibbs.SAMPLER, data, partial(program, data)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        return prediction.predict(idata, new, prob)

    def _describe(self, idata: Result) -> str:
        rule = "the loading counts' elbow" if self.factors == "elbow" else "held-out error"
        parcels = json_attr(idata, "details")["parcels"].values()
        scale = "fixed at 1" if self.prior == "paper" else "learned under a half-Cauchy prior"
        if any(parcel.get("own_scales") for parcel in parcels):
            scale += ", with a multiplier for each predictor under a N(1, 1) prior"
        prior = (
            "Predictors entered the factors under a beta-Bernoulli(1, 1) prior, and were ranked by "
            "their posterior inclusion probabilities. The scale of the factors' coefficients was "
            f"{scale}. "
        )
        return (
            "A spatial Bayesian latent factor model linked the outcome images to a selected sum "
            "of the predictor images, and was sampled by parameter-expanded Gibbs sampling. "
            + ("" if self.atlas is None else "Each parcel was fitted by itself. ")
            + reporting.describe_parcels(idata, robust=self.errors == "robust")
            + (f"The number of factors came from {rule}. " if isinstance(self.factors, str) else "")
            + "The bandwidth was cross-validated. " * any("bandwidths" in p for p in parcels)
            + prior * any(parcel["factors"] for parcel in parcels)
            + "No location was tested. "
            "The intercept is the image of a subject with average predictors, and a predictor "
            "image's map is the change in the outcome when all its values rise by one."
        )

    def _figures_and_tables(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        return reporting.figures_and_tables(idata)

    def _memory(self, regression: Regression, method: str) -> float:
        subjects, predictors, locations = regression.predictors.shape
        knots = number_of_knots(self.knots, locations)
        projections = subjects * (predictors * knots + subjects)
        local = 0.0
        if kinds := self._local_kinds():
            largest = locations
            if self.atlas is not None:
                labels = atlas_labels(self.atlas, regression.domain)
                largest = np.unique(labels, return_counts=True)[1].max()
            local = 32.0 * largest * predictors * (subjects + predictors * ("varying" in kinds))
        factors = 100.0 * (locations * (subjects + knots) + projections)
        return 4.0 * regression.predictors.size + factors + local

    def _revision(self, kind: Kind) -> int:
        return 4

    def _local_kinds(self) -> tuple[str, ...]:
        if self.local == "auto":
            return ("constant", "varying") if self.prior != "paper" else ()
        return (str(self.local),) if self.local else ()

    def _plan(
        self, regression: Regression, settings: Settings, length: Length, varying_length: Length
    ) -> Plan:
        return Plan(
            factors=self.factors,
            knots=self.knots,
            bandwidth=self.bandwidth,
            channels=channels_of(regression),
            local=self._local_kinds(),
            prior=self.prior,
            robust=self.errors == "robust",
            settings=settings,
            dtype=jnp.result_type(float).name,
            length=length,
            varying_length=varying_length,
        )

    def _parcels(self, regression: Regression) -> tuple[np.ndarray, list[Parcel]]:
        if "Intercept" not in regression.design.names:
            raise InputError("SBLF always fits a mean image. Keep the formula's intercept.")
        if (subjects := len(regression.subjects)) < _FEWEST_SUBJECTS:
            raise InputError(f"SBLF needs at least {_FEWEST_SUBJECTS} subjects, not {subjects}.")
        domain = regression.domain
        scalars = regression.design.values[:, covariates(regression.design.names)]
        if self.factors == 0 and scalars.size:
            raise InputError("Scalar terms act through the factors, so factors cannot be 0.")
        if self.atlas is None:
            whole = Parcel(regression.outcome, regression.predictors, scalars, domain)
            return np.ones(domain.size, int), [whole]
        labels = atlas_labels(self.atlas, domain)
        if unlabelled := int((labels == 0).sum()):
            regression.notes.say(
                f"The atlas leaves out {count(unlabelled, 'location')}, fitted as parcel 0."
            )
        masks = [labels == label for label in np.unique(labels)]
        outcome, predictors = regression.outcome, regression.predictors
        return labels, [
            Parcel(outcome.compress(m, -1), predictors.compress(m, -1), scalars, domain.restrict(m))
            for m in masks
        ]
