"""A fit as a norm: how far new people are from it, and their images without a site's mark."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from imagereg.data.formula.new_subjects import NewSubjects, designs_of, joined, prepare_new
from imagereg.data.formula.roles import assign_roles
from imagereg.data.formula.variation import known_variances, unseen_levels
from imagereg.data.images.blocks import Images, Stacked, blocks, select
from imagereg.data.study import Study, images_on
from imagereg.data.tables.read import find_column
from imagereg.locationwise.local_fit import LocalFit, Reader
from imagereg.locationwise.norm import Expected, Forecast, Rows
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.shape import Shape, fit_shape
from imagereg.results.assemble import training_of
from imagereg.results.binary_images import require_normal
from imagereg.results.container import Result, group
from imagereg.results.geometry import with_names
from imagereg.results.stored_sample import stored_question, stored_sample
from imagereg.runtime.messages import InputError, Notes, count, listing, silenced, suggest
from imagereg.runtime.resources import require_memory

_CALIBRATED_ENTRIES = 2**27
_REMEDY = "Give reference=, a study of typical people from there, such as 20 of its controls."


def deviations(idata: Result, study: Study, *, reference: Study | None = None) -> xr.Dataset:
    """How far each person is from the fit: `z` and `centile`, and a `p_value` for the whole image.

    Whatever the model, the norm is the mixed model at each location. It gives a person's predictive
    distribution from their terms and their site, with the skew and the tails of the fitted people.

    >>> import imagereg as ir
    >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8))
    >>> idata = ir.MassUnivariate("image ~ exposure").fit(study.subset(slice(50)))
    >>> ir.deviations(idata, study.subset(slice(50, 60)))["z"].shape
    (10, 64)

    Args:
        idata: A result with an image outcome, fresh or loaded.
        study: The people to score, with their images.
        reference: Typical people from sites that the fit has not seen. They join the fitted ones.

    Returns:
        `z` and `centile` (0 to 100) over (subject, location), with NaN in the gaps. `p_value` is
        the share of the fitted people whose image is as unusual, by its mean or its largest z².
    """
    norm = Norm(idata, reference, "deviations")
    new, images = norm.read(study)
    z = norm.scores(new, images)
    values: dict[str, Any] = {"z": z, "centile": 100 * special.ndtr(z)}
    values = {name: (("subject", "location"), own) for name, own in values.items()}
    values["p_value"] = ("subject", norm.p_values(z))
    coords = {"subject": new.subjects, "location": group(idata, "maps")["location"].values}
    return with_names(xr.Dataset(values, coords), norm.training.domain)


def harmonise(idata: Result, study: Study, column: str, *, reference: Study | None = None) -> Study:
    """The study on the fit's locations, with a column's shift and scale taken out of its images.

        y* = mean* + (y − mean) · sd* / sd

    The starred mean and sd are the person's own at the average level of the column. So every other
    term of the formula is kept, as in ComBat. The scale changes if `sigma` has the column.

    >>> import imagereg as ir
    >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8))
    >>> study.table["site"] = ["a", "b", "c"] * 20
    >>> idata = ir.MassUnivariate("image ~ exposure + (1 | site)", sigma="site").fit(study)
    >>> len(ir.harmonise(idata, study, "site"))
    60

    Args:
        idata: A result with an image outcome, whose formula, controls or `sigma` has the column.
        study: The people, with their images. They may be the fitted ones.
        column: Such as the site or the scanner.
        reference: As for `deviations`.
    """
    norm = Norm(idata, reference, "harmonise")
    column = norm.column(column)
    own = {t.grouping for t in norm.sample.variation.random if column in t.grouping}
    norm.shared |= own
    new, images = norm.read(study)
    moved = norm.mapped(_moved, images, Rows.of(new), norm.averaged(new, column, own))
    domain, rows = norm.training.domain, np.isin(study.subjects, new.subjects)
    arrays = {
        name: select(images_on(study, name, domain, norm.training.voxel_size), rows)
        for name in study.images
    }
    harmonised = Study(arrays | {norm.outcome: moved}, study.table[rows], domain)
    harmonised.subjects = new.subjects
    return harmonised


class Norm:
    """The location-wise model of a result, and of any reference people."""

    def __init__(self, idata: Result, reference: Study | None, purpose: str) -> None:
        if "contrast" in idata.attrs:
            raise InputError(f"{purpose} takes a fit, and not a contrast of it.")
        require_normal(idata, purpose)
        self.sample = stored_sample(idata, purpose).sample
        self.question, self.training = stored_question(idata), training_of(idata)
        self._roles = assign_roles(self.question, list(self.training.images))
        self.outcome = self._roles.images[0]
        if reference is not None:
            self._join(reference)
        self.shared = {term.grouping for term in self.sample.variation.sites}

    def column(self, name: str) -> str:
        """The column of the model that a user means."""
        names = [variable.name for variable in self._roles.columns]
        if (found := find_column(name, list(dict.fromkeys(names)))) is None:
            raise InputError(f"The model does not use a column {name!r}. {suggest(name, names)}")
        return found

    def read(self, study: Study) -> tuple[NewSubjects, Images]:
        """The complete subjects, whose sites must be known, and their outcomes."""
        try:
            new = prepare_new(self.question, self.training, study)
        except InputError as error:
            if "not seen in training" not in str(error):
                raise
            raise InputError(f"{error} If it is a new site: {_REMEDY}") from error
        unseen = unseen_levels(self.question.sigma_terms, self.training.table, new.table)
        unseen = {(name,): rows.to_numpy() for name, rows in unseen.items()}
        unseen |= {
            t.grouping: t.codes < 0 for t in new.variation.random if t.grouping in self.shared
        }
        for grouping, rows in unseen.items():
            if absent := set(grouping) - set(new.table):
                raise InputError(f"The norm differs by {listing(absent)}, which the study lacks.")
            if rows.any():
                levels = new.table.loc[rows, list(grouping)].map(str).agg(":".join, axis=1).unique()
                raise InputError(
                    f"The fit has not seen {':'.join(grouping)} {listing(map(repr, levels))}, so "
                    f"it cannot tell that site's mark from a deviation. {_REMEDY}"
                )
        return new, self._outcome(study, new)

    def mapped(
        self, function: Callable[..., np.ndarray], images: Images, *rows: Rows
    ) -> np.ndarray:
        """`function` of each block of the images, and of what the fit expects of each of `rows`."""
        require_memory(
            2 * images.nbytes, f"Scoring {count(len(images), 'image')}", "Give fewer at a time."
        )
        forecasts = [Forecast(self.sample, own, self.shared) for own in rows]
        whole = np.empty(images.shape, images.dtype)

        def keep(where: np.ndarray, values: np.ndarray) -> None:
            whole[:, where] = values

        self.sample.read(Reader(partial(_at, function, images, forecasts), keep), plain=True)
        return whole

    @property
    def shape(self) -> Shape:
        """The fitted people's skew and tails."""
        return self._calibration[0]

    def scores(self, new: NewSubjects, images: Images) -> np.ndarray:
        """z, which is standard normal in people who are like the fitted ones."""
        shape, z = self.shape, self.mapped(_normal_scores, images, Rows.of(new))
        for block in blocks(*z.shape):
            z[block] = shape.scores(z[block])
        return z

    def p_values(self, z: np.ndarray) -> np.ndarray:
        """Conformal: the rank of each image among the fitted people's, by the rarer statistic."""
        fitted, new = self._calibration[1], np.hstack([_sizes(z[own]) for own in blocks(*z.shape)])
        fitted = fitted[:, np.isfinite(fitted).all(axis=0)]

        def rarity(sizes: np.ndarray) -> np.ndarray:
            pairs = zip(np.sort(fitted), sizes, strict=True)
            return np.max([np.searchsorted(seen, own) for seen, own in pairs], axis=0)

        # Put among the fitted people, a new image would raise the ranks of those above it.
        below = np.searchsorted(np.sort(rarity(fitted)) + 1, rarity(new))
        return np.where(np.isfinite(new[0]), 1 - below / (fitted.shape[1] + 1), np.nan)

    def averaged(self, new: NewSubjects, column: str, groupings: set[tuple[str, ...]]) -> Rows:
        """The rows at the average level of a column, and with no effect of these groupings."""
        values, (design, predictors, variation) = self.training.table[column], Rows.of(new)
        random = tuple(
            t._replace(codes=0 * t.codes - 1) if t.grouping in groupings else t
            for t in variation.random
        )
        if uses := [variable for variable in self._roles.inputs if variable.name == column]:
            shares = values.value_counts(normalize=True)
            if values.dtype.kind == "f" and not any(use.categorical for use in uses):
                shares = pd.Series([1.0], [values.mean()])
            parts = [self.rows_of(new.table.assign(**{column: level})) for level in shares.index]
            design = np.tensordot(shares, [part.design for part in parts], 1)
            sigma = tuple(
                own[0]._replace(values=np.tensordot(shares, [term.values for term in own], 1))
                for own in zip(*(part.variation.sigma for part in parts), strict=True)
            )
            variation = variation._replace(sigma=sigma)
        return Rows(design, predictors, variation._replace(random=random))

    def rows_of(self, frame: pd.DataFrame) -> Rows:
        """Of settled columns, with no predictor images."""
        design, controls, variation = designs_of(self.question, self.training, frame)
        return Rows(np.c_[design.values, controls.values], None, variation)

    @cached_property
    def _calibration(self) -> tuple[Shape, np.ndarray]:
        """The fitted people's skew and tails, and the `_sizes` of their z. Of many, a sample's."""
        sample, most = self.sample, max(_CALIBRATED_ENTRIES // self.sample.locations, 1000)
        rows = np.sort(np.random.default_rng(0).permutation(len(sample.design))[:most])
        fitted = Rows(sample.design, sample.predictors, sample.variation).some(rows)
        scores = self.mapped(_left_out_scores, Images(sample.images[rows]), fitted)
        shape = fit_shape(scores, (rows if sample.people is None else sample.people[rows]) % 2 == 0)
        return shape, np.hstack(
            [_sizes(shape.scores(scores[own])) for own in blocks(*scores.shape)]
        )

    def _outcome(self, study: Study, new: NewSubjects) -> Images:
        if self.outcome not in study.images:
            hint = suggest(self.outcome, study.images)
            raise InputError(f"The study has no image {self.outcome!r}. {hint}")
        images = images_on(study, self.outcome, self.training.domain, self.training.voxel_size)
        images = select(
            images if images.ndim == 2 else images[:, 0], np.isin(study.subjects, new.subjects)
        )
        if (known := new.variation.variances) is not None:
            images = known_variances("the variance", known, images, new.subjects, Notes())
        return Images(images)

    def _join(self, reference: Study) -> None:
        old, self.training = self.sample, joined(self.question, self.training, reference)
        with silenced():
            new = prepare_new(self.question, self.training, reference)
        design, _, variation = self.rows_of(self.training.table)
        if old.people is not None:
            name = next(
                t.grouping for t in old.variation.random if np.array_equal(t.codes, old.people)
            )
            people = next((t.codes for t in variation.random if t.grouping == name), None)
            variation = variation._replace(people=people)
        if (known := old.variation.variances) is not None:
            if new.variation.variances is None:
                raise InputError(f"The reference has no image {self.question.variances!r}.")
            both = Stacked(Images(known), Images(new.variation.variances))
            variation = variation._replace(variances=Images(both))
        images = Stacked(old.images, self._outcome(reference, new))
        predictors = None if old.predictors is None else np.r_[old.predictors, new.predictors]
        self.sample = Sample(design, images, predictors, variation)


def _at(function: Any, images: Images, forecasts: list[Forecast], _: Sample, fit: LocalFit) -> Any:
    values = images.at(fit.where)
    values = np.where(np.isfinite(values), values, np.nan)
    return function(values, *(forecast.at(fit) for forecast in forecasts))


def _moved(values: np.ndarray, before: Expected, after: Expected) -> np.ndarray:
    return after.mean + (values - before.mean) * np.sqrt(after.own / before.own)


def _normal_scores(values: np.ndarray, expected: Expected) -> np.ndarray:
    mean, own, error, dof = expected
    return _normal((values - mean) / np.sqrt(own + error), dof)


def _left_out_scores(values: np.ndarray, expected: Expected) -> np.ndarray:
    """The fitted people's normal scores, as if each had been left out of the fit."""
    mean, own, error, dof = expected
    inner = (values - mean) / np.sqrt(np.where(own - error > 0.01 * own, own - error, np.nan))
    return _normal(inner * np.sqrt((dof - 1) / np.maximum(dof - inner**2, 1)), dof - 1)


def _normal(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The normal scores that are as rare as these t."""
    return np.copysign(special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300)), t)


def _sizes(z: np.ndarray) -> np.ndarray:
    """(2, row): each image's mean and largest z², or NaN if it has no value."""
    squares, number = np.nan_to_num(z) ** 2, np.isfinite(z).sum(axis=1)
    sizes = np.array([squares.sum(axis=1) / np.maximum(number, 1), squares.max(axis=1)])
    return np.where(number > 0, sizes, np.nan)
