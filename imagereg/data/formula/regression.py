"""A formula applied to a study: the arrays that a model fits."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from imagereg.data.formula.coding import build_design, build_designs, build_offset, settle_levels
from imagereg.data.formula.columns import select_columns, warn_of_odd_values
from imagereg.data.formula.design import (
    Design,
    frame_to_json,
    independent_columns,
    require_full_rank,
)
from imagereg.data.formula.meaning import has_id_term, tell_of_terms, tell_of_zeros
from imagereg.data.formula.parse import Variable, remark_on, variables
from imagereg.data.formula.people import find_people, warn_of_repeats
from imagereg.data.formula.predictors import stack_predictors
from imagereg.data.formula.roles import Kind, Question, Roles, assign_roles
from imagereg.data.formula.subjects import complete_rows, rows_with_images
from imagereg.data.formula.totals import total_columns
from imagereg.data.formula.variation import (
    Variation,
    build_variation,
    known_variances,
    require_identified,
)
from imagereg.data.images.blocks import Images, digest_of, select
from imagereg.data.images.masking import (
    LocationTally,
    estimable_locations,
    noisy_locations,
    usable_locations,
)
from imagereg.data.images.quality import check_subjects, poor_coverage
from imagereg.data.study import Origin, Study, id_column_of, origin
from imagereg.data.tables.read import find_column
from imagereg.runtime.messages import InputError, Notes, listing, require_choice, silenced
from imagereg.spatial.domain import Domain


@dataclass(frozen=True, eq=False)
class Regression:
    """Complete subjects and usable locations, in the user's units."""

    kind: Kind
    outcome_name: str
    outcome: np.ndarray  # (subject,) or (subject, location)
    design: Design  # the formula's scalar terms; with a scalar outcome, the controls too
    controls: Design  # with an image outcome, the terms that are only adjusted for
    predictors: np.ndarray  # (subject, channel, location); no channel if no image is on the right
    predictor_names: tuple[str, ...]  # one a channel
    table: pd.DataFrame  # the columns in use
    domain: Domain
    locations: np.ndarray  # positions among the study's locations
    subjects: np.ndarray
    images: tuple[str, ...]
    voxel_size: float | None
    notes: Notes
    excluded: tuple[tuple[str, str], ...]
    variation: Variation = field(default_factory=Variation)
    offset: Any = 0.0  # (subject,), if the formula adds one to a scalar outcome's predictor

    @property
    def people(self) -> np.ndarray | None:
        """(subject,), numbered from 0, where rows repeat a person."""
        return self.variation.people

    @property
    def terms(self) -> tuple[str, ...]:
        """Those that get a map."""
        scalars = () if self.kind == "scalar-on-image" else self.design.names
        return scalars + self.predictor_names

    @property
    def mapped(self) -> np.ndarray:
        """For an image outcome, where `terms` are among the design, controls and predictors."""
        scalars, controls = len(self.design.names), len(self.controls.names)
        return np.r_[:scalars, scalars + controls + np.arange(len(self.predictor_names))]

    @property
    def flat_intercept(self) -> bool:
        """Whether the first map is an intercept with a flat prior. Alone, it has the model's."""
        return len(self.terms) > 1 and self.terms[0] == "Intercept"

    def without(self, rows: np.ndarray) -> "Regression":
        """The same design and locations, less some rows."""
        keep = np.delete(np.arange(len(self.subjects)), rows)
        return replace(
            self,
            outcome=select(self.outcome, keep),
            design=self.design._replace(values=self.design.values[keep]),
            controls=self.controls._replace(values=self.controls.values[keep]),
            predictors=self.predictors[keep],
            table=self.table.iloc[keep],
            subjects=self.subjects[keep],
            variation=self.variation.of_rows(keep),
            offset=self.offset[keep] if np.ndim(self.offset) else self.offset,
        )

    def fingerprint(self) -> str:
        """A digest of the data, by which a checkpoint knows it."""
        geometry = (self.domain.coords, self.domain.index, np.asarray(self.domain.faces, float))
        return digest_of(frame_to_json(self.table), self.outcome, self.predictors, *geometry)


def observed_outcome(question: Question, study: Study) -> tuple[str, np.ndarray]:
    """The outcome's name, and its values for a study of complete subjects."""
    roles = assign_roles(question, list(study.images))
    if roles.outcome_image is not None:
        return roles.outcome_image, _channels(study.images[roles.outcome_image])[0]
    frame = _settled(study.table, variables(roles.outcome))
    with silenced():
        return str(roles.outcome), _scalar_outcome(roles.outcome, frame, study, question, Notes())


def prepare(question: Question, study: Study, *, keep_missing: bool = False) -> Regression:
    """Apply a question to a study. `keep_missing` keeps locations where the outcome has NaN.

    If the study was read with `min_coverage`, that share of the subjects in hand must have them.
    """
    roles, how = assign_roles(question, list(study.images)), origin(study)
    notes = Notes(how.notes)
    frame = select_columns(study.table, roles.columns, study.images, notes)
    for text in filter(None, (question.formula, question.controls)):
        remark_on(text, notes, list(frame.select_dtypes("number")))
    warn_of_odd_values(frame, roles.columns, study.table, notes)
    rows, incomplete = complete_rows(frame, study.subjects, notes)
    # Files were checked as they were read.
    unchecked = [name for name in roles.images if name not in how.sources]
    rows, empty = rows_with_images(study, unchecked, rows, notes)
    frame = settle_levels(frame[rows], roles.columns)
    chosen = slice(None) if rows.all() else rows
    arrays = {name: select(study.images[name], chosen) for name in roles.images}
    # Only a model that takes a summary leaves its outcome where it is.
    streamed = roles.outcome_image if keep_missing else None
    if roles.outcome_image is not None:
        arrays = {k: own if k == streamed else np.asarray(own) for k, own in arrays.items()}
    if (known := question.variances) is not None:
        require_choice("image for variances,", known, set(study.images) - set(roles.images))
        name, variances = roles.images[0], select(study.images[known], chosen)
        arrays[name] = known_variances(known, variances, arrays[name], study.subjects[rows], notes)
        variances = variances if isinstance(arrays[name], Images) else np.asarray(variances)
    # The subjects in hand decide the mask, so that held-out ones have no say in it.
    tallies = [
        [LocationTally.of(own, nonzero=bool(how.min_nonzero)) for own in _channels(array)]
        for array in arrays.values()
    ]
    shares = [_coverage(name, roles, how, keep_missing) for name in arrays]
    for name, own, share in zip(arrays, tallies, shares, strict=True):
        poor = poor_coverage(name, own[0].covered, study.subjects[rows])
        if poor and share == 1 and name in unchecked:
            notes.warn(poor)
    # Where a predictor image is constant, a location's own fit can still test the scalar terms.
    idle = question.by_location and bool(variables(roles.scalars))
    keep = usable_locations(
        tallies, how.min_nonzero, notes, coverage=shares, must_vary=1 if idle else None
    )
    if how.min_coverage < 1 and not keep_missing and not keep.all():
        notes.say("This model cannot use locations with gaps, which min_coverage had kept.")
    frame = frame.assign(**total_columns(roles.totals, arrays, keep))
    tell_of_terms(roles, frame, study, rows, notes)
    design, controls = _estimable_designs(roles, frame, how.whole, notes)
    scalars = np.c_[design.values, controls.values]
    require_identified(question, frame, scalars, notes)
    id_column = id_column_of(study)
    found = find_people(question, frame, id_column)
    people = None if found is None else found.to_numpy()
    variation = build_variation(question, frame)._replace(people=people)
    # An ID that is itself a term gives each person a map of their own.
    if id_column and not has_id_term(roles, frame, id_column):
        warn_of_repeats(study.table[id_column][rows], people, notes)

    if roles.outcome_image is not None:
        tell_of_zeros(roles.scalars, design, controls, frame, notes)
        images = Images(_channels(arrays[roles.outcome_image])[0])
        images.count = tallies[0][0].finite.astype(int)
        if isinstance(arrays[roles.outcome_image], Images):
            arrays[roles.outcome_image] = images
        if keep_missing:
            channels = sum(len(tally) for tally in tallies[1:])
            keep = estimable_locations(images, scalars, channels, keep, notes)
        tested = [k for k, name in enumerate(design.names) if name != "Intercept"]
        keep = noisy_locations(images, scalars, tested or range(len(design.names)), keep, notes)
    if not keep.all():
        arrays = {name: select(array, where=keep) for name, array in arrays.items()}
    for name in unchecked:
        check_subjects(name, arrays[name], study.subjects[rows], notes, scalars)
    if known is not None:
        variation = variation._replace(variances=select(variances, where=keep))
    domain = study.domain.restrict(keep)
    predictors, predictor_names = stack_predictors(roles, arrays, len(frame), domain.size)

    if roles.outcome_image is None:
        outcome = _scalar_outcome(roles.outcome, frame, study, question, notes, how.whole)
    elif (outcome := arrays[roles.outcome_image]).ndim == 3:
        if outcome.shape[1] > 1:
            raise InputError(
                f"The outcome {roles.outcome_image!r} has {outcome.shape[1]} channels. Fit one "
                "at a time or, if the array is (subject, *grid), give the grid as the domain."
            )
        outcome = outcome[:, 0]
    return Regression(
        kind=roles.kind,
        outcome_name=str(roles.outcome[0].factors[0].expr),
        outcome=outcome,
        design=design,
        controls=controls,
        predictors=predictors,
        predictor_names=predictor_names,
        table=frame,
        domain=domain,
        locations=np.flatnonzero(keep),
        subjects=study.subjects[rows],
        images=tuple(roles.images),
        voxel_size=how.voxel_size,
        notes=notes,
        excluded=how.excluded + incomplete + empty,
        variation=variation,
        offset=build_offset(roles.offsets, frame),
    )


def _estimable_designs(
    roles: Roles, frame: pd.DataFrame, whole: pd.DataFrame | None, notes: Notes
) -> tuple[Design, Design]:
    """The terms and controls. A fold of `whole` may lose columns that the whole can estimate."""
    in_fold = whole is not None
    design, controls = build_designs(roles.scalars, roles.controls, frame, in_fold=in_fold)
    both = Design(np.c_[design.values, controls.values], design.names + controls.names)
    if in_fold:
        if not roles.totals:  # which need the images
            _estimable_designs(roles, _settled(whole, roles.columns), None, notes)
        kept = independent_columns(both)
        if lost := [name for name in both.names if name not in kept]:
            notes.warn(f"The training subjects cannot estimate {listing(lost)}, so it is left out.")
            design, controls, both = design.only(kept), controls.only(kept), both.only(kept)
    require_full_rank(both)
    return design, controls


def _settled(table: pd.DataFrame, used: list[Variable]) -> pd.DataFrame:
    with silenced():
        return settle_levels(select_columns(table, used, (), Notes()), used)


def _coverage(name: str, roles: Roles, how: Origin, keep_missing: bool) -> float:
    """The share of the subjects that an image must have at a location."""
    if not keep_missing or name != roles.outcome_image:
        return 1
    # Without min_coverage, any gaps came with the user's own mask or array.
    return how.min_coverage if how.min_coverage < 1 else 0


def _channels(array: Any) -> list[Any]:
    return list(array.swapaxes(0, 1)) if array.ndim == 3 else [array]


def _scalar_outcome(
    outcome: SimpleFormula,
    frame: pd.DataFrame,
    study: Study,
    question: Question,
    notes: Notes,
    whole: pd.DataFrame | None = None,
) -> np.ndarray:
    """In a fold, `scale(score)` has the units of the `whole` table, in which it is scored."""
    units = (frame,) if whole is None else (_settled(whole, variables(outcome)), frame)
    name, column = str(outcome), frame.get(str(outcome))
    if question.ordered and getattr(getattr(column, "dtype", None), "ordered", False):
        # Among all the declared levels, so that a part of the study numbers them alike.
        levels = study.table[find_column(name, list(study.table.columns))].cat.categories
        design = Design(levels.get_indexer(frame[name].astype(object))[:, None] * 1.0, (name,))
    else:
        design = build_design(outcome, *units)
    if np.ptp(design.values[:, -1]) == 0:
        raise InputError(f"The outcome {name!r} is the same for every subject.")
    return question.encode(name, design, notes)
