"""SBLF bound to its data. Each parcel is fitted by itself, and the fits are joined."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from imagereg.components.matrices import padded_stack
from imagereg.data.formula.regression import Regression
from imagereg.data.images.atlas import atlas_labels
from imagereg.inference.adjustments import Adjustment
from imagereg.inference.problem import Problem, Program
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Arrays
from imagereg.models.sblf import gibbs
from imagereg.models.sblf.inputs import Parcel, covariates
from imagereg.models.sblf.neighbours import rise_of_blend
from imagereg.models.sblf.parcel import Length, ParcelFit, Plan, fit_parcel
from imagereg.models.sblf.program import Data, program
from imagereg.models.sblf.replicates import replicate
from imagereg.models.sblf.reporting import held_out_errors
from imagereg.models.sblf.summaries import DIMS, join
from imagereg.models.sblf.tuning import MOST_FACTORS, number_of_knots, tune
from imagereg.results.assemble import DrawsFrom, Estimate, draws_dataset, sampler_groups
from imagereg.results.maps import maps_from_draws, sd_of_draws
from imagereg.runtime.messages import InputError, count
from imagereg.runtime.tasks import run_tasks

_FEWEST_SUBJECTS = 5


class LatentFactors(Problem):
    """Tuning has a seed and a precision of its own, so a fit and the program settle alike.

    Attributes:
        labels: Each location's parcel.
        parcels: Their data, in the order of their labels.
        scalars: The names of the scalar terms, without the intercept.
        channels: (predictor, image): whether a predictor is one of the image's channels.
    """

    def __init__(self, model: Any, regression: Regression) -> None:
        super().__init__(model, regression)
        names, domain, images = regression.design.names, regression.domain, regression.images[1:]
        if "Intercept" not in names:
            raise InputError("SBLF always fits a mean image. Keep the formula's intercept.")
        if (subjects := len(regression.subjects)) < _FEWEST_SUBJECTS:
            raise InputError(f"SBLF needs at least {_FEWEST_SUBJECTS} subjects, not {subjects}.")
        self.scalars = [names[k] for k in covariates(names)]
        if model.factors == 0 and self.scalars:
            raise InputError("Scalar terms act through the factors, so factors cannot be 0.")
        owner = [p if p in images else p.rpartition("[")[0] for p in regression.predictor_names]
        self.channels = np.array(owner)[:, None] == np.array(images)
        scalars = regression.design.values[:, covariates(names)]
        whole = Parcel(regression.outcome, regression.predictors, scalars, domain)
        self.labels, self.parcels = np.ones(domain.size, int), [whole]
        if model.atlas is not None:
            self.labels = atlas_labels(model.atlas, domain)
            self.parcels = [whole.at(self.labels == label) for label in np.unique(self.labels)]
        if unlabelled := int((self.labels == 0).sum()):
            regression.notes.say(
                f"The atlas leaves out {count(unlabelled, 'location')}, fitted as parcel 0."
            )

    def program(self) -> Program:
        return partial(program, self._data)

    def replicating(self) -> Program:
        reduction = self._tuned.reduction
        images = self.parcels[0].blended(reduction.share).predictors
        return partial(replicate, self._data, reduction, images)

    def adopt(self, source: DrawsFrom, settings: Settings, stats: Arrays) -> Estimate:
        _ = self._tuned
        return self.estimate("gibbs", settings)

    def sampler(self) -> tuple[Sampler, Data]:
        return gibbs.SAMPLER, self._data

    def estimate(self, method: str, settings: Settings) -> Estimate:
        several, notes = len(self.parcels) > 1, self.regression.notes
        each = replace(settings, progress=settings.progress and not several, client=None)
        dtype = jnp.result_type(float).name
        fits = run_tasks(
            fit_parcel,
            Plan(self.model, self.channels, each, dtype, *self._lengths(settings)),
            list(enumerate(self.parcels)),
            client=settings.client,
            label="Parcels",
            progress=settings.progress and several,
        )
        for name in ("knots", "factors"):
            asked, least = getattr(self.model, name), min(fit.details[name] for fit in fits)
            if not isinstance(asked, str | None) and least < asked:
                notes.say(
                    f"{name}={asked} is more than the locations or subjects can support, and was "
                    f"lowered{', in some parcels,' if several else ''} to {least}."
                )
        estimate = self._join(fits, settings.num_chains)
        if "held_out_error" in fits[0].details:
            own, plain = held_out_errors(estimate.details, self.labels)
            if own >= plain:
                notes.warn(
                    f"In held-out subjects the model predicts no better than the mean image "
                    f"(squared errors of {own:.3g} and {plain:.3g}). Its maps and inclusion "
                    "probabilities are no ground for a finding."
                )
        self._widenings = [fit.widening for fit in fits]
        return estimate

    def adjustments(self, method: str) -> Sequence[Adjustment]:
        return [Adjustment("widening", self._widen)]

    def examine(self, estimate: Estimate) -> None:
        self.test_whole_maps(estimate)

    @cached_property
    def _tuned(self) -> Any:
        if self.model.atlas is not None:
            raise InputError("Each parcel has a program of its own. Mask the study to one parcel.")
        return tune(self.model, self.parcels[0])

    @cached_property
    def _data(self) -> Data:
        reduction, factors, local, _ = self._tuned
        return reduction.data(factors, max(factors, 1), local)

    def _lengths(self, settings: Settings) -> tuple[Length, Length]:
        """For a constant local term, and for a varying one, whose sweeps and draws cost more."""
        model, several = self.model, len(self.parcels) > 1
        knots = max(number_of_knots(model.knots, parcel.domain.size) for parcel in self.parcels)
        factors = MOST_FACTORS if isinstance(model.factors, str) else max(model.factors, 1)
        terms = 1 + len(self.scalars) + self.channels.shape[1]
        values = terms * len(self.labels) + 2 * len(self.parcels) * knots * factors
        # While parcels are joined, their draws are held twice.
        room = settings.memory_budget / (8 * settings.num_chains)
        usual = varying = Length(1000 if several else 4000, int(np.clip(room // values, 1, 1000)))
        if "varying" in model._local_kinds():
            largest = max(parcel.predictors[0].size for parcel in self.parcels)
            most = usual.kept if several else min(usual.kept, 250)
            varying = Length(1000, int(np.clip(room // largest, 1, most)))
        return varying if several else usual, varying

    def _join(self, fits: list[ParcelFit], chains: int) -> Estimate:
        """Parcels with fewer knots or factors than others are padded with zeros."""
        parcels, predictors = np.unique(self.labels), list(self.regression.predictor_names)
        maps = {k: join(self.labels, [fit.maps[k] for fit in fits]) for k in fits[0].maps}
        draws = {k: padded_stack(*(fit.draws[k] for fit in fits), axis=1) for k in fits[0].draws}
        stats = {k: np.sum([fit.stats[k] for fit in fits], axis=0) for k in fits[0].stats}
        if "acceptance_rate" in stats:
            stats["acceptance_rate"] /= len(fits)
        draws, stats = (
            {k: v.reshape(chains, len(v) // chains, *v.shape[1:]) for k, v in part.items()}
            for part in (draws | {"coef": maps["coef"]}, stats)
        )
        posterior = draws_dataset(
            draws,
            {k: ("parcel", *axes) for k, axes in DIMS.items()} | {"coef": ("term", "location")},
            term=["Intercept", *self.scalars, *self.regression.images[1:]],
            parcel=parcels,
            predictor=predictors,
            covariate=np.array(self.scalars, str),
        )
        if not self.scalars:
            posterior = posterior.drop_dims("covariate")
        if len(parcels) == 1:
            posterior = posterior.isel(parcel=0, drop=True)
        centre = padded_stack(*(fit.image_centre for fit in fits))
        constants = {
            "knot_basis": (("location", "knot"), maps["basis"].T),
            "parcel_label": ("location", self.labels),
            "predictor_centre": (("parcel", "predictor", "knot"), centre),
        }
        groups = {"constant_data": xr.Dataset(constants)} | sampler_groups(stats)
        if "local_coef" in draws:
            # Only the moments are kept, since the draws would be as large as many studies.
            local = {k: (("predictor", "location"), maps[k]) for k in ("mean", "sd", "centre")}
            shares = {"neighbours": ("location", maps["neighbours"])}
            groups["local"] = xr.Dataset(local | shares, {"predictor": predictors})
        details = {
            "thinning": fits[0].details["thinning"],
            "parcels": {str(p): fit.details for p, fit in zip(parcels, fits, strict=True)},
        }
        found, monitored = (
            self._maps(posterior, maps["residual_sd"]),
            ("predicted", "coef", "sigma"),
        )
        return Estimate("MCMC", posterior, found, groups, details, monitored=monitored)

    def _maps(self, posterior: xr.Dataset, residual_sd: np.ndarray) -> xr.Dataset:
        draws, terms = posterior["coef"].values, posterior["term"].values.tolist()
        mean = draws.mean(axis=(0, 1), dtype=float)
        mean[0] = self.regression.outcome.mean(axis=0, dtype=float)
        sd = sd_of_draws(draws.reshape(-1, *mean.shape))
        return maps_from_draws(terms, mean, sd, draws, residual_sd=residual_sd)

    def _widen(self, estimate: Estimate, _: np.random.Generator) -> bool:
        """Stretch the draws of constant local coefficients, and of the maps that hold them."""
        coef, local_coef = estimate.posterior["coef"].values, estimate.posterior.get("local_coef")
        changes = {k: one for k, one in enumerate(self._widenings) if one is not None and one.any()}
        if local_coef is None or not changes:
            return False
        for number, change in changes.items():
            here = self.labels == np.unique(self.labels)[number]
            own = local_coef.isel(parcel=number, missing_dims="ignore").values
            own += change.reshape(own.shape)
            rise = rise_of_blend(estimate.groups["local"]["neighbours"].values[here][0])
            by_image = rise * change.reshape(own.shape) @ self.channels
            coef[:, :, -self.channels.shape[1] :, here] += by_image[..., None]
            estimate.groups["local"]["sd"].values[:, here] = own.std((0, 1), float)[:, None]
        estimate.maps = self._maps(estimate.posterior, estimate.maps["residual_sd"].values)
        return True
