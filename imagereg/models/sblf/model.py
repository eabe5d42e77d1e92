"""The SBLF model: its options, and what it does with them."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.data.formula.regression import Kind, Regression
from imagereg.data.images.atlas import atlas_labels
from imagereg.inference.problem import Problem
from imagereg.models.base import Model
from imagereg.models.sblf import prediction, reporting, summaries
from imagereg.models.sblf.problem import LatentFactors
from imagereg.models.sblf.tuning import number_of_knots
from imagereg.results.container import Result, json_attr
from imagereg.results.prediction import Prediction
from imagereg.runtime.messages import InputError, require_between, require_choice, require_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SBLF(Model):
    """Predict an image from other images, through a few latent factors and a local term.

        Z_i(v) = U(v) + Σ_p c_p(v) X_ip(v) + Σ_m θ_im b_m(v) + e_i(v),
        θ_i = Λη_i + ζ_i,   η_ik = Σ_v′ β_k(v′) Σ_p γ_p ν_p X_ip(v′) + w_iᵀδ_k + ε_ik

    `fit` gives maps over (term, location), and `ir.predict` images over (subject, location). The
    posterior holds `loadings` and `factor_coef` (knot, factor), and `predictor_weight` and
    `local_coef` (predictor). With an atlas, each of those has a `parcel` dim first, and the
    parcels run on the workers of the `client` that `fit` is given.

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.sblf_latent(60, side=16, predictors=4, active=2, factors=2)
    >>> model = ir.SBLF("outcome ~ image", factors=2, bandwidth=0.06, knots=24, local="constant")
    >>> idata = model.fit(study, num_chains=2, num_samples=1000, progress=False)
    >>> (model.inclusion(idata) > 0.5).values.tolist()
    [True, True, False, False]

    Args:
        formula: `task ~ rest + age`. Each channel of an image on the right is a predictor.
        factors: K; or "elbow" (of the significant loading counts), "prediction" (held-out
            error), or "auto": the larger of the two, if any factor predicts. With a local term, K
            may be 0.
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
        neighbours: s, from -1 to 1: the local term acts on (1 − abs(s)) X(v) + s X̄(v), for the mean
            X̄ of a location's neighbours. "auto" is 0 unless local="auto" and held-out error
            clearly favours an estimate.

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
    neighbours: float | str = "auto"

    methods = ("gibbs",)
    _adopts_sites = True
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
        if isinstance(self.neighbours, str):
            require_choice("rule for neighbours", self.neighbours, ("auto",))
        else:
            require_between("neighbours", self.neighbours, -1, 1, closed=True)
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
                and around v = v′. By default, the mean effect through the factors of those
                selected.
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

    def bind(self, regression: Regression, progress: bool) -> Problem:
        return LatentFactors(self, regression)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        return prediction.predict(idata, new, prob)

    def _describe(self, idata: Result) -> str:
        rule = "the loading counts' elbow" if self.factors == "elbow" else "held-out error"
        parcels = json_attr(idata, "details")["parcels"].values()
        if any(parcel["factors"] > parcel.get("prediction", np.inf) for parcel in parcels):
            rule = "the loading counts' elbow" + " and held-out error" * (self.factors == "auto")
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
        return 6

    def _local_kinds(self) -> tuple[str, ...]:
        if self.local == "auto":
            return ("constant", "varying") if self.prior != "paper" else ()
        return (str(self.local),) if self.local else ()
