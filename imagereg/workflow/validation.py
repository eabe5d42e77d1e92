"""Held-out prediction: for one model, and for several on the same folds."""

import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.components.families import BERNOULLI
from imagereg.data.formula.regression import observed_outcome
from imagereg.data.formula.subjects import check_question
from imagereg.data.images.blocks import Images
from imagereg.data.study import Study, split
from imagereg.models.base import Model
from imagereg.models.dispatch import predict
from imagereg.runtime.messages import (
    ImageregWarning,
    InputError,
    Notes,
    count,
    listing,
    silenced,
    warn,
)
from imagereg.runtime.resources import available_memory
from imagereg.runtime.tasks import run_tasks
from imagereg.workflow.folds import assign_folds, column_values, people_of
from imagereg.workflow.proper_scores import scored_prediction
from imagereg.workflow.ranking import ranking
from imagereg.workflow.scores import scores_from_sums, with_binary_scores, with_scores
from imagereg.workflow.streamed_scores import fold_moments, subject_sums

# What a value's prediction takes, with its interval and the copies made in scoring it.
_BYTES = 100


class _Task(NamedTuple):
    model: Model
    fold: Any
    held_out: np.ndarray
    options: dict[str, Any]
    score: Callable[..., Any] = predict  # of the fit and the held-out study
    scored: tuple[Any, ...] = ()  # its further arguments


def cross_validate(
    model: Model,
    study: Study,
    folds: Any = 5,
    *,
    groups: Any = None,
    stratify: Any = None,
    seed: int = 0,
    client: Any = None,
    progress: bool = True,
    **fit: Any,
) -> xr.Dataset:
    """Predict each subject from a fit to the other folds.

    The mask, the scaling and all tuning are learned inside each fold.

    Args:
        model: The model.
        study: The data. Subjects with a missing value are left out.
        folds: Their number; or a column's name or an array that gives each subject's fold.
        groups: A column or array. Subjects that share a value stay in one fold. By default,
            the people of the formula's random terms, but not its sites.
        stratify: A column or array to balance over folds. Continuous values are binned.
        seed: For the folds and the fits.
        client: A `dask.distributed.Client` to run the folds on.
        progress: Show progress over the folds.
        **fit: Further arguments of `fit`, such as `method`.

    Returns:
        By subject, `fold`, `observed`, the prediction (`mean`, `lower`, `upper`) and the mean
        squared `error`. Overall, `mse`, `r2`, `coverage` of the 95% intervals, and
        `baseline_mse`, from predicting the training folds' mean. A binary outcome is scored as 0
        and 1, so that `mse` is the Brier score, and also has `log_loss` and `auc`. Other families
        have `log_loss` and, if ordinal, `rps`. Each of these has its `baseline_`. Images that
        would not fit in memory are left out, and only their scores are kept.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> model = ir.MassUnivariate("image ~ exposure")
        >>> ir.cross_validate(model, study, folds=3, progress=False)["mean"].dims
        ('subject', 'location')
    """
    results = _validate(
        {"model": model}, study, folds, groups, stratify, seed, client, progress, fit
    )
    return results["model"]


def compare(
    models: Mapping[str, Model],
    study: Study,
    folds: Any = 5,
    *,
    groups: Any = None,
    stratify: Any = None,
    seed: int = 0,
    client: Any = None,
    progress: bool = True,
    **fit: Any,
) -> pd.DataFrame:
    """Rank models by held-out error, on the same subjects, folds and locations.

    Args:
        models: The models, by the names that their rows get.
        study, folds, groups, stratify, seed, client, progress, fit: As for `cross_validate`.

    Returns:
        A row for each model and one, "mean", for predicting the training mean. `difference` is a
        model's `mse` less the best one's, and `difference_se` its standard error, over subjects or
        else over `groups`. If any model is logistic, all are scored on the outcome as 0 and 1, and
        the table adds `log_loss` and `auc`. Ordinal models are ranked by `rps` in place of `mse`,
        and those of counts by `log_loss`.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> models = {"linear": ir.MassUnivariate("image ~ exposure")}
        >>> ir.compare(models, study, folds=3, progress=False).index.tolist()
        ['linear', 'mean']
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must map names to models, as in {'ridge': ElasticNet(...)}.")
    results = _validate(models, study, folds, groups, stratify, seed, client, progress, fit)
    return ranking(results, any(model._family() is BERNOULLI for model in models.values()))


def _validate(
    models: Mapping[str, Model],
    study: Study,
    folds: Any,
    groups: Any,
    stratify: Any,
    seed: int,
    client: Any,
    progress: bool,
    fit: dict[str, Any],
) -> dict[str, xr.Dataset]:
    rows = _common_rows(models, study, fit)
    people = people_of(models.values(), study, rows)
    labels = assign_folds(study, rows, folds, groups, stratify, seed, people)
    groups = people if groups is None else groups
    units = (
        np.arange(rows.sum())
        if groups is None
        else column_values(study, rows, groups, "groups").factorize()[0]
    )
    study = study if rows.all() else study.subset(rows)
    names, observed = zip(
        *(observed_outcome(m._question(), study) for m in models.values()), strict=True
    )
    if len(set(names)) > 1:
        raise InputError(f"The models predict different outcomes: {listing(dict.fromkeys(names))}.")

    distinct, options = pd.unique(labels), fit | {"seed": seed, "progress": False}
    tasks = [
        _with_proper_scores(_Task(model, fold, labels == fold, options), outcome)
        for model, outcome in zip(models.values(), observed, strict=True)
        for fold in distinct
    ]
    events = [y for y, m in zip(observed, models.values(), strict=True) if m._family() is BERNOULLI]
    is_large = (
        observed[0].ndim == 2 and _BYTES * len(models) * observed[0].size > available_memory()
    )
    if is_large:
        numbers = pd.factorize(labels)[0]
        tasks, variance = _summing(tasks, study, Images(observed[0]), numbers, bool(events))
    outputs = run_tasks(_run_fold, study, tasks, client=client, label="Folds", progress=progress)
    by_model = {
        name: outputs[k * len(distinct) : (k + 1) * len(distinct)] for k, name in enumerate(models)
    }
    for name, parts in by_model.items():
        if doubts := [messages[0] for _, messages in parts if messages]:
            warn(f"{name}, in {len(doubts)} of {len(distinct)} folds: {doubts[0]}")

    order = np.argsort(np.concatenate([np.flatnonzero(labels == fold) for fold in distinct]))
    if is_large:
        coords = {"subject": study.subjects}
        given = xr.Dataset({"fold": ("subject", labels), "unit": ("subject", units)}, coords)
        sums = {k: np.hstack([own for own, _ in parts])[:, order] for k, parts in by_model.items()}
        return {k: scores_from_sums(given, own, variance, models[k]) for k, own in sums.items()}

    # Each fold has its own mask. Errors are taken where all folds and models predict.
    aligned = xr.align(*(output for output, _ in outputs), join="inner", exclude=["subject"])
    truth = (*events, *observed)[0]
    truth = truth if truth.ndim == 1 else truth[:, aligned[0]["location"].values]
    results = {}
    for k, name in enumerate(models):
        joined = xr.concat(aligned[k * len(distinct) : (k + 1) * len(distinct)], "subject")
        if events and truth.ndim == 1:
            # A linear model predicts on the outcome's own coding, such as 1 and 2.
            joined = (joined - observed[k].min()) / np.ptp(observed[k])
        result = joined.isel(subject=order).assign(
            fold=("subject", labels), unit=("subject", units)
        )
        results[name] = with_scores(
            result.assign(observed=(result["mean"].dims, truth)), models[name]
        )
        if events:
            results[name] = with_binary_scores(results[name])
    return results


def _common_rows(models: Mapping[str, Model], study: Study, fit: dict[str, Any]) -> np.ndarray:
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, from Study or load_study, not {type(study).__name__}.")
    if "checkpoint" in fit:
        raise InputError("Folds take no checkpoint. For runs that resume, use a job file.")
    rows = np.ones(len(study), bool)
    for name, model in models.items():
        if not isinstance(model, Model):
            raise InputError(
                f"{name!r} must be a model, such as STCAR(...), not {type(model).__name__}."
            )
        kind, complete = check_question(model._question(), study.table, list(study.images))
        model._require_kind(kind)
        model._method(fit.get("method"))
        rows &= complete
    if not rows.all():
        Notes().say(
            f"Cross-validating on {count(int(rows.sum()), 'complete subject')}. "
            f"Left out for missing values: {listing(study.subjects[~rows])}."
        )
    return rows


def _with_proper_scores(task: _Task, outcome: np.ndarray) -> _Task:
    """A normal or a binary outcome's follow from its predicted mean. The others need the draws."""
    if (family := task.model._family()).is_normal or family is BERNOULLI:
        return task
    given = outcome[task.held_out], np.unique(outcome)
    return task._replace(score=scored_prediction, scored=given)


def _run_fold(study: Study, task: _Task) -> tuple[Any, list[str]]:
    """The held-out subjects' predictions, and the fit's warnings, which a worker would swallow."""
    with silenced(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImageregWarning)
        try:
            training, held_out = split(study, task.held_out)
            prediction = task.score(
                task.model.fit(training, **task.options), held_out, *task.scored
            )
        except InputError as error:
            raise InputError(f"With fold {task.fold} held out: {error}") from error
    return prediction, [str(w.message) for w in caught if w.category is ImageregWarning]


def _summing(
    tasks: list[_Task], study: Study, observed: Images, folds: np.ndarray, is_binary: bool
) -> tuple[list[_Task], float]:
    """Tasks that sum over the locations which all of them keep; and the outcome's variance."""
    Notes().say("The predicted images would not fit in memory, so only their scores are kept.")
    with silenced(), warnings.catch_warnings(action="ignore"):
        kept = (task.model._prepare(split(study, task.held_out)[0]).locations for task in tasks)
        locations = reduce(np.intersect1d, kept)
    means, variance = fold_moments(observed := observed.select(where=locations), folds)
    summing = []
    for task in tasks:
        own, baseline = observed.select(task.held_out), means[folds[task.held_out][0]]
        summing.append(
            task._replace(score=subject_sums, scored=(own, locations, baseline, is_binary))
        )
    return summing, variance
