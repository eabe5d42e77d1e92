"""Divide subjects into folds."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from imagereg.data.study import Study
from imagereg.data.tables import find_column
from imagereg.messages import InputError, require_integer, suggest


def assign_folds(
    study: Study, rows: np.ndarray, folds: Any, groups: Any, stratify: Any, seed: int
) -> np.ndarray:
    """A fold label for each of the study's `rows` (booleans).

    `folds` is their number, or the labels themselves. Labels, `groups` and `stratify` are each
    a column's name or a value for every subject of the study.
    """
    from sklearn import model_selection as select

    if not isinstance(folds, numbers.Number):
        if groups is not None or stratify is not None:
            raise InputError("groups and stratify make the folds, so give folds as a number.")
        labels = column_values(study, rows, folds, "folds")
        if labels.nunique() < 2:
            raise InputError("folds has one label only, which leaves nothing to train on.")
        return labels.to_numpy()

    number: Any = folds
    require_integer("folds", number, 2)
    require_integer("seed", seed, 0)
    together = (
        None if groups is None else pd.factorize(column_values(study, rows, groups, "groups"))[0]
    )
    units = int(rows.sum()) if together is None else together.max() + 1
    if number > units:
        what = "complete subjects" if together is None else "groups"
        raise InputError(f"{units} {what} cannot make {number} folds.")
    strata = None
    if stratify is not None:
        values = column_values(study, rows, stratify, "stratify")
        if values.dtype.kind in "fiu" and values.nunique() > 10:
            values = pd.qcut(values, min(5, max(len(values) // number, 1)), duplicates="drop")
        strata = pd.factorize(values)[0]
        if np.bincount(strata).max() < number:
            raise InputError(f"No level of stratify has a subject for each of {number} folds.")
    splitter = {
        (False, False): select.KFold,
        (True, False): select.GroupKFold,
        (False, True): select.StratifiedKFold,
        (True, True): select.StratifiedGroupKFold,
    }[together is not None, strata is not None](number, shuffle=True, random_state=seed)
    assigned = np.empty(rows.sum(), int)
    for fold, (_, held_out) in enumerate(splitter.split(assigned, strata, together)):
        assigned[held_out] = fold
    return assigned


def column_values(study: Study, rows: np.ndarray, given: Any, what: str) -> pd.Series:
    """A column or an array at the chosen rows, none of them missing."""
    if isinstance(given, str):
        column = find_column(given, list(study.table.columns))
        if column is None:
            raise InputError(f"{what}: no column {given!r}. {suggest(given, study.table.columns)}")
        given = study.table[column]
    if np.shape(given) != (len(study),):
        raise InputError(f"{what} needs a value for each of the {len(study)} subjects.")
    values = pd.Series(np.asarray(given)[rows])
    if values.isna().any():
        raise InputError(f"{what} is missing for {study.subjects[rows][values.isna()][0]}.")
    return values
