"""Score held-out images a part at a time, where their predictions would not fit in memory."""

from functools import partial

import numpy as np

from imagereg.data.formula.new_subjects import prepare_new
from imagereg.data.images.blocks import Images
from imagereg.data.study import Study
from imagereg.models.dispatch import model_of
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group
from imagereg.results.grouped_prediction import predicted_tiles
from imagereg.workflow.scores import log_losses


def fold_moments(images: Images, folds: np.ndarray) -> tuple[np.ndarray, float]:
    """The (fold, location) means of the other folds, and the mean of the locations' variances.

    `folds` numbers each subject's from 0.
    """
    members = np.eye(folds.max() + 1)[folds].T
    means, variances = np.empty((len(members), images.locations)), np.empty(images.locations)
    for block, stored in images.by_location():
        values = np.where(present := np.isfinite(stored), stored, 0).astype(float)
        means[:, block] = (1 - members) @ values / ((1 - members) @ present)
        variances[block] = values.var(axis=0, where=present)
    return means, float(variances.mean())


def subject_sums(
    idata: Result,
    study: Study,
    observed: Images,
    locations: np.ndarray,
    baseline: np.ndarray,
    is_binary: bool,
) -> np.ndarray:
    """(sum, subject): the values that each has, those in their interval, and two squared errors.

    The errors are the fit's and the baseline's. If the outcome `is_binary`, their log losses
    follow. `observed` and `baseline` are at `locations`.
    """
    model, fitted = model_of(idata), group(idata, "maps")["location"].values
    new = prepare_new(model._question(), training_of(idata), study)
    sums = np.zeros((6 if is_binary else 4, len(study)))
    predict = partial(model._predict, idata, prob=0.95)
    for rows, where, prediction in predicted_tiles(idata, new, 0.95, predict):
        kept = np.isin(fitted[where], locations)
        own = np.searchsorted(locations, fitted[where][kept])
        values, (mean, lower, upper) = observed[rows, own], (part[:, kept] for part in prediction)
        present, inside = np.isfinite(values), (lower <= values) & (values <= upper)
        parts = [present, inside, (mean - values) ** 2, (baseline[own] - values) ** 2]
        if is_binary:
            parts += [log_losses(values, mean), log_losses(values, baseline[own])]
        sums[:, rows] += [part.sum(axis=1, where=present) for part in parts]
    return sums
