"""The number of components, by the error of predictions for held-out subjects."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from imagereg.components.folds import count_people, held_out_rows
from imagereg.data.formula.design import Design
from imagereg.data.formula.regression import Regression
from imagereg.inference.settings import Settings
from imagereg.models.ping.prediction import predicted_mean
from imagereg.results.assemble import Estimate
from imagereg.runtime.messages import InputError


def held_out_errors(
    fit: Callable[[Regression, int, Settings], Estimate],
    regression: Regression,
    candidates: Sequence[int],
    folds: int,
    settings: Settings,
) -> dict[int, float]:
    """The mean squared prediction error of each candidate, from one chain a fold."""
    subjects = len(regression.subjects)
    people = count_people(subjects, regression.people)
    folds, rng = min(folds, people), np.random.default_rng(settings.seed)
    # Folds of one size compile once. The few subjects left over are always trained on.
    held = held_out_rows(subjects, folds, rng, regression.people, size=people // folds)
    training = [_without(regression, rows) for rows in held]
    errors = {}
    for components in candidates:
        squares = []
        for fold, rows in enumerate(held):
            part = replace(settings.for_part(f"q{components}-fold{fold}"), num_chains=1)
            predicted = predicted_mean(
                fit(training[fold], components, part).maps,
                regression.design.values[rows],
                regression.controls.values[rows],
                regression.predictors[rows],
            )
            squares.append((predicted - regression.outcome[rows]) ** 2)
        joined = np.concatenate(squares)
        errors[components] = float(np.mean(joined, where=np.isfinite(joined)))
    return errors


def _without(regression: Regression, rows: np.ndarray) -> Regression:
    keep = np.delete(np.arange(len(regression.subjects)), rows)
    design, controls = (
        Design(part.values[keep], part.names) for part in (regression.design, regression.controls)
    )
    scalars = np.c_[design.values, controls.values]
    unit = scalars / np.maximum(np.linalg.norm(scalars, axis=0), 1e-300)
    if scalars.size and np.linalg.matrix_rank(unit) < scalars.shape[1]:
        raise InputError(
            "Without one of the folds the terms cannot be told apart, as happens with a rare "
            "level. Merge rare levels, raise folds, or give components as a number."
        )
    people = regression.people
    return replace(
        regression,
        outcome=regression.outcome[keep],
        design=design,
        controls=controls,
        predictors=regression.predictors[keep],
        subjects=regression.subjects[keep],
        people=None if people is None else np.unique(people[keep], return_inverse=True)[1],
    )
