"""Complete, independent rows that stand in for a study with gaps or repeated visits.

A model that pools locations needs one design for all of them. Here it is the study's, less the
share of each person's mean that the typical location calls for. The images are made so that plain
least squares on it gives each location's own generalised estimate, and about its error:

    Y*_j = X* β̂_j + s_j (I − P*) e_j

where e_j are the location's decorrelated residuals, zero in the gaps, and P* projects on X*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from imagereg.data.formula.regression import Regression
from imagereg.locationwise.errors import standard_errors
from imagereg.locationwise.sample import LocalFit, Sample, person_share


class Widening(NamedTuple):
    """What turns a model's own sds into those asked for, as (contrast, location)."""

    factor: np.ndarray
    dof: np.ndarray


class IndependentRows(NamedTuple):
    """`regression` is the one to fit, in place of that of `source`."""

    regression: Regression
    source: Sample
    noise_scale: np.ndarray  # (location,): the rows' noise sd over the study's within a person

    @classmethod
    def as_given(cls, regression: Regression) -> "IndependentRows":
        """The study's own rows."""
        return cls(regression, Sample.of(regression), np.ones(regression.domain.size))

    @property
    def sample(self) -> Sample:
        """The rows, in which people serve only to cluster the errors."""
        return replace(Sample.of(self.regression), decorrelated=True)

    def widening(self, contrasts: np.ndarray, errors: str, *views: np.ndarray) -> Widening:
        """For a model that gives all rows one variance, the largest over some views of the noise.

        A view is the (row, location) residuals as the model smooths them. People may differ more
        in smooth patterns than at single locations, and their visits be more alike there. So
        with repeated visits, errors are always clustered by person.
        """
        errors, sample = errors if self.source.people is None else "robust", self.sample
        seen = [standard_errors(replace(sample, images=view), contrasts, errors) for view in views]
        factor = np.max([own.inflation for own in seen], axis=0)
        dof = np.min([own.dof for own in seen], axis=0)
        if self.regression.outcome is not self.source.images:
            # One scale at a location cannot suit every term, so this is what each still lacks.
            true, implied = (standard_errors(s, contrasts, errors) for s in (self.source, sample))
            factor *= np.divide(true.sd, implied.sd, out=np.ones_like(dof), where=implied.sd > 0)
            dof = np.minimum(dof, true.dof)
        return Widening(factor, dof)


def independent_rows(regression: Regression) -> IndependentRows:
    """The stand-in for an image outcome. Rows that need none are given back as they are."""
    given = IndependentRows.as_given(regression)
    source, people = given.source, regression.people
    if people is None and (source.count == len(source.design)).all():
        return given

    def decorrelated(values: np.ndarray) -> np.ndarray:
        if people is None or not values.size:
            return values
        share = person_share(np.bincount(people), np.median(source.ratio))
        sums = source.members @ values.reshape(len(values), -1)
        return values - (share[:, None] * sums)[people].reshape(values.shape)

    design, controls = (
        part._replace(values=decorrelated(part.values))
        for part in (regression.design, regression.controls)
    )
    scalars, predictors = np.c_[design.values, controls.values], decorrelated(regression.predictors)
    mapped = mapped_columns(regression)
    outcome, noise_scale = np.empty(source.images.shape), np.empty(regression.domain.size)
    for fit in source.fits():
        target = Sample(scalars, _over_all_visits(source, fit), predictors[..., fit.where])
        wanted, coef = _typical_error(fit, mapped), fit.coef
        for part in target.fits():
            where, implied = fit.where[part.where], _typical_error(part, mapped)
            scale = np.divide(
                wanted[part.where], implied, out=np.ones(len(where)), where=implied > 0
            )
            outcome[:, where] = target.fitted(coef[:, part.where], part.where)
            outcome[:, where] += scale * part.residuals
            within = fit.variance[part.where]
            ratio = np.divide(part.variance, within, out=np.ones(len(where)), where=within > 0)
            noise_scale[where] = scale * np.sqrt(ratio)
    stand_in = replace(
        regression, outcome=outcome, design=design, controls=controls, predictors=predictors
    )
    return IndependentRows(stand_in, source, noise_scale)


def mapped_columns(regression: Regression) -> np.ndarray:
    """The positions, among a `Sample`'s columns, of the terms that get maps."""
    terms, controls = len(regression.design.names), len(regression.controls.names)
    return np.r_[:terms, terms + controls + np.arange(regression.predictors.shape[1])]


def _over_all_visits(sample: Sample, fit: LocalFit) -> np.ndarray:
    """The residuals, with each person's mean shared among all their rows, at the same norm.

    Left in the rows that were seen, it would pass for a change between visits.
    """
    if sample.people is None:
        return fit.residuals
    present = np.isfinite(sample.images[:, fit.where])
    seen, visits = np.maximum(sample.members @ present, 1), np.bincount(sample.people)[:, None]
    mean = sample.members @ fit.residuals / seen
    shared = mean * np.sqrt(seen / visits)
    return fit.residuals - present * mean[sample.people] + shared[sample.people]


def _typical_error(fit: LocalFit, columns: np.ndarray) -> np.ndarray:
    """The geometric mean of the columns' classical errors, at each location."""
    unscaled = np.square(fit.root[:, columns]).sum(axis=-1)
    logs = np.log(np.where(unscaled > 0, unscaled, 1))
    return np.sqrt(np.exp(logs.mean(axis=-1)) * fit.variance)
