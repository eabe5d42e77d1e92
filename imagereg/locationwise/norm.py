"""What a location-wise fit expects of further rows, given the sites that it has seen."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from imagereg.data.formula.design import Design
from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.data.formula.variation import RandomTerm, Variation
from imagereg.data.images.blocks import blocks
from imagereg.locationwise.covariance import BETWEEN, Covariance
from imagereg.locationwise.local_fit import LocalFit
from imagereg.locationwise.reml import RandomEffects
from imagereg.locationwise.sample import Sample


class Rows(NamedTuple):
    """As a `Sample` has them, with the levels numbered as in the fit."""

    design: np.ndarray
    predictors: np.ndarray | None
    variation: Variation

    @staticmethod
    def of(new: NewSubjects) -> "Rows":
        return Rows(np.c_[new.design.values, new.controls.values], new.predictors, new.variation)

    def some(self, rows: np.ndarray) -> "Rows":
        """With the levels numbered as they are."""
        random = (
            t._replace(codes=t.codes[rows], design=t.design._replace(values=t.design.values[rows]))
            for t in self.variation.random
        )
        known = None if self.variation.variances is None else self.variation.variances[rows]
        variation = self.variation.of_rows(rows)._replace(random=tuple(random), variances=known)
        predictors = None if self.predictors is None else self.predictors[rows]
        return Rows(self.design[rows], predictors, variation)


class Expected(NamedTuple):
    """A value is mean + √(own + error) · t, with `dof`. All are (row, location)."""

    mean: np.ndarray
    own: np.ndarray  # the variance of the noise and of the person's random effects
    error: np.ndarray  # the variance of `mean` about the truth, with the effects of unseen sites
    dof: np.ndarray


class Forecast:
    """The predictive distribution at each location, by Henderson's equations.

    Args:
        sample: The data of the fit.
        rows: Those to predict.
        shared: The groupings whose seen levels keep their effects. The others' are taken as new.
    """

    def __init__(self, sample: Sample, rows: Rows, shared: Collection[tuple[str, ...]]) -> None:
        self._rows, self._shared, number = rows, shared, len(rows.design)
        self._covariance = covariance = sample.covariance or Covariance(sample)
        terms, unseen = rows.variation.random, np.full(number, -1)
        if sample.variation.variances is not None:
            alone = Design(np.ones((number, 1)), ("Intercept",))
            terms = (RandomTerm(BETWEEN, unseen, alone), *terms)
        self._terms = tuple(t if t.grouping in shared else t._replace(codes=unseen) for t in terms)
        kept = [k for k, term in enumerate(terms) if term.grouping in shared]
        self._effects = RandomEffects(covariance.effects.terms, kept)
        self._wide = self._effects.widened(self._terms).reshape(number, -1)
        self._scale = np.hstack([self._wide[:, :0], *(t.values for t in rows.variation.sigma)])
        self._doubt = np.zeros((number, 1))
        if covariance.scale is not None:
            doubt = 2 * np.vecdot(self._scale @ covariance.scale.covariance, self._scale)
            self._doubt = doubt[:, None]

    def at(self, fit: LocalFit, fitted: np.ndarray | None = None) -> Expected:
        """At the locations of one of the sample's `plain_fits`.

        `fitted` is another model's fixed part there, at the sample's rows. With it, `mean` is only
        the shared effects in what that leaves.
        """
        covariance, effects, wide, rows = self._covariance, self._effects, self._wide, self._rows
        where, theta, random = fit.where, covariance.theta[fit.where], wide.shape[1]
        found = effects.solve(covariance.products(fit, effects), theta)
        (mean, error), scores = np.zeros((2, len(wide), len(where))), found.scores
        fixed = rows.design[None]
        if rows.predictors is not None and rows.predictors.size:
            images = rows.predictors[..., where].transpose(2, 0, 1)
            fixed = np.concatenate([fixed.repeat(len(where), axis=0), images], axis=2)
        if fitted is None:
            mean += (fixed @ fit.coef.T[..., None])[..., 0].T
        else:
            left = np.where(fit.mask, covariance.sample.images.at(where) - fitted, 0)
            products = covariance.products(replace(fit, residuals=left), effects)
            scores = effects.solve(products, theta).scores
            scores[:, random:] = 0
        for some in blocks(len(wide), scores.size):
            loadings = fixed[:, some] @ (fit.root @ found.root[:, random:])
            loadings += wide[some] @ found.root[:, :random]
            mean[some] += (loadings @ scores[..., None])[..., 0].T
            error[some] = np.vecdot(loadings, loadings).T * found.variance
        own = found.variance * np.exp(2 * self._scale @ covariance.scale_coef[:, where])
        if (known := rows.variation.variances) is not None:
            own = np.where(np.isfinite(known := known[:, where]), known, own)
        parts = zip(self._terms, effects.turns, effects.factors(theta), strict=True)
        for term, turn, factor in parts:
            added = np.square(term.design.values @ turn @ factor).sum(axis=2).T * found.variance
            (error if term.grouping in self._shared else own)[:] += (
                added * (term.codes < 0)[:, None]
            )
        people = max(covariance.sample.members.shape[0] - 1, 1)
        return Expected(mean, own, error, 1 / (1 / fit.dof.clip(1, people) + self._doubt))
