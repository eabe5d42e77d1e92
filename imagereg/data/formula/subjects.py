"""Which subjects a question can use: those with every value, and with every image."""

import numpy as np
import pandas as pd

from imagereg.data.exclusions import describe_exclusions, is_many
from imagereg.data.formula.columns import select_columns
from imagereg.data.formula.roles import Kind, Question, assign_roles
from imagereg.data.images.blocks import Images
from imagereg.data.study import Study
from imagereg.runtime.messages import InputError, Notes, count, silenced


def check_question(
    question: Question, table: pd.DataFrame, images: list[str]
) -> tuple[Kind, np.ndarray]:
    """The kind of regression, and which rows have a value in every column that it uses."""
    roles = assign_roles(question, images)
    with silenced():
        frame = select_columns(table, roles.columns, images, Notes())
    return roles.kind, frame.notna().all(axis=1).to_numpy()


def complete_rows(
    frame: pd.DataFrame, subjects: np.ndarray, notes: Notes
) -> tuple[np.ndarray, tuple[tuple[str, str], ...]]:
    """Which rows have every value, and the others' subjects with the reason."""
    missing = frame.isna().to_numpy(bool)
    rows = ~missing.any(axis=1)
    excluded = tuple(
        (str(subjects[row]), "missing " + ", ".join(frame.columns[missing[row]]))
        for row in np.flatnonzero(~rows)
    )
    if not rows.any():
        raise InputError(f"No subject is complete: {describe_exclusions(excluded)}.")
    if excluded:
        (notes.warn if is_many(len(excluded), len(rows)) else notes.say)(
            f"Using {count(int(rows.sum()), 'complete subject')}. Left out: "
            f"{describe_exclusions(excluded)}."
        )
    return rows, excluded


def rows_with_images(
    study: Study, names: list[str], rows: np.ndarray, notes: Notes
) -> tuple[np.ndarray, tuple[tuple[str, str], ...]]:
    """Of `rows`, those with a finite value in each image, and the others with the reason."""
    empty = {}
    for name in names:
        images = Images(study.images[name])
        suspects = np.flatnonzero(rows & ~np.isfinite(images[:, images.locations // 2]))
        for row, image in zip(suspects, images.select(suspects), strict=True):
            if not np.isfinite(image).any():
                empty[row] = (str(study.subjects[row]), f"no finite value in {name}")
    if len(empty) == rows.sum():
        raise InputError(f"No subject is complete: {describe_exclusions(list(empty.values()))}.")
    if empty:
        notes.warn(f"Left out: {describe_exclusions(list(empty.values()))}.")
    return rows & ~np.isin(np.arange(len(rows)), list(empty)), tuple(empty.values())
