"""New subjects, put through the mask, the levels and the transforms of a fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imagereg.data.formula.coding import build_designs, build_offset, settle_levels
from imagereg.data.formula.columns import select_columns
from imagereg.data.formula.design import Design
from imagereg.data.formula.predictors import stack_predictors
from imagereg.data.formula.roles import Question, Roles, assign_roles
from imagereg.data.formula.subjects import complete_rows
from imagereg.data.formula.totals import total_columns
from imagereg.data.formula.variation import Variation, build_variation, check_variances
from imagereg.data.images.blocks import Images, select
from imagereg.data.study import Study, images_on, origin
from imagereg.data.tables.read import find_column
from imagereg.runtime.messages import InputError, Notes, count, listing, suggest
from imagereg.spatial.domain import Domain


class Training(NamedTuple):
    """What a result remembers, so as to treat new subjects as it treated its own."""

    table: pd.DataFrame
    domain: Domain
    images: tuple[str, ...]
    predictor_names: tuple[str, ...]
    voxel_size: float | None
    columns: tuple[str, ...] | None = None  # of the design and then the controls


class NewSubjects(NamedTuple):
    """New data through the training mask and design. Fields are as in `Regression`."""

    design: Design
    controls: Design
    predictors: np.ndarray
    table: pd.DataFrame
    subjects: np.ndarray
    variation: Variation = Variation()
    offset: Any = 0.0


def prepare_new(question: Question, training: Training, study: Study) -> NewSubjects:
    """Put new subjects through the training mask and design. They need no outcome."""
    frame, predictors, rows = _read(question, training, study, grouped=False)
    in_fold = origin(study).whole is not None
    design, controls, variation = designs_of(question, training, frame, in_fold=in_fold)
    if (known := question.variances) is not None and known in study.images:
        variances = select(images_on(study, known, training.domain, training.voxel_size), rows)
        check_variances(known, Images(variances), study.subjects[rows])
        variation = variation._replace(variances=variances)
    offset = build_offset(_training_roles(question, training).offsets, training.table, frame)
    return NewSubjects(design, controls, predictors, frame, study.subjects[rows], variation, offset)


def designs_of(
    question: Question, training: Training, frame: pd.DataFrame, *, in_fold: bool = False
) -> tuple[Design, Design, Variation]:
    """The terms, controls and variation of settled columns, coded as in training."""
    roles = _training_roles(question, training)
    table, fitted = training.table, training.columns
    design, controls = build_designs(roles.scalars, roles.controls, table, frame, in_fold=in_fold)
    # A fold is fitted without the columns that only its held-out subjects could estimate.
    if fitted is not None and set(fitted) < {*design.names, *controls.names}:
        design, controls = design.only(fitted), controls.only(fitted)
    return design, controls, build_variation(question, table, frame, in_fold=in_fold)


def joined(question: Question, training: Training, study: Study) -> Training:
    """The training table, and below it the study's complete rows, which may bring new levels."""
    frame = _read(question, training, study, grouped=True)[0]
    return training._replace(
        table=pd.concat([training.table, frame], ignore_index=True), columns=None
    )


def _read(
    question: Question, training: Training, study: Study, *, grouped: bool
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The columns, predictors and complete rows. The groupings are optional unless `grouped`."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, from Study or load_study, not {type(study).__name__}.")
    roles, notes = _training_roles(question, training), Notes()
    used = roles.inputs + roles.groupings * grouped
    needed = [*(predictor.image for predictor in roles.predictors), *roles.totals.values()]
    for name in needed:
        if name not in study.images:
            raise InputError(f"The study has no image {name!r}. {suggest(name, study.images)}")
    frame = select_columns(study.table, used, study.images, notes, training.table)
    rows, _ = complete_rows(frame, study.subjects, notes)
    frame = settle_levels(frame[rows], used)
    arrays = {
        name: select(images_on(study, name, training.domain, training.voxel_size), rows)
        for name in dict.fromkeys(needed)
    }
    predictors, names = stack_predictors(roles, arrays, len(frame), training.domain.size)
    if names != training.predictor_names:
        raise InputError(
            f"The fit has {count(len(training.predictor_names), 'predictor image')}, counting "
            f"channels, and the study {len(names)}."
        )
    if (gaps := ~np.isfinite(predictors.sum(axis=(1, 2), dtype=float))).any():
        raise InputError(
            f"The images of {listing(study.subjects[rows][gaps])} are not finite everywhere in "
            "the training mask. Fill the gaps, or fit with a mask that all subjects cover."
        )
    frame = frame.assign(**total_columns(roles.totals, arrays))
    for name in {variable.name for variable in roles.groupings} - set(frame):
        if found := find_column(name, list(study.table.columns)):
            frame[name] = study.table[found].to_numpy()[rows]
    return frame, predictors, rows


def _training_roles(question: Question, training: Training) -> Roles:
    """Release 0.1 read `age**2` as `age`, and its saved fits must predict as they were fitted."""
    images = list(training.images)
    roles = assign_roles(question, images)
    powers = [
        f.expr for t in (*roles.scalars, *roles.controls) for f in t.factors if "**" in f.expr
    ]
    fitted = training.columns is None or all(p in " ".join(training.columns) for p in powers)
    return roles if fitted else assign_roles(question, images, powers=False)
