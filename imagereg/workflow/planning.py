"""A job's tasks, each with the fingerprint by which it knows its own folder again."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from imagereg.data.formula.subjects import check_question
from imagereg.data.images.atlas import atlas_labels
from imagereg.data.images.blocks import digest_of
from imagereg.data.study import Study, origin
from imagereg.inference.fingerprint import Fingerprint, fingerprint_of
from imagereg.results.assemble import to_json
from imagereg.workflow.folds import assign_folds, people_of
from imagereg.workflow.jobs import Job, Variant, task_folders
from imagereg.workflow.questions import Questions


class Task(NamedTuple):
    """One fit, and the folder that it owns."""

    folder: Path
    labels: dict[str, Any]
    variant: Variant
    locations: np.ndarray | None  # booleans, for a parcel
    held_out: np.ndarray | None  # booleans, for a fold
    rows: np.ndarray
    fdr: float
    fingerprint: Fingerprint
    questions: Questions
    overwrite: bool = False
    device: str | None = None
    progress: bool = False


def plan(job: Job, study: Study) -> list[Task]:
    """Every task of the grid. All share their subjects and their folds."""
    rows, revisions = np.ones(len(study), bool), {}
    for variant in job.variants:
        kind, complete = check_question(variant.model._question(), study.table, list(study.images))
        variant.model._require_kind(kind)
        revisions[variant.model] = variant.model._revision(kind)
        rows &= complete
    parcels: dict[Any, Any] = {None: None}
    folds: dict[Any, Any] = {None: None}
    if "parcels" in job.grid:
        atlas = atlas_labels(job.grid["parcels"], study.domain)
        parcels = {label: atlas == label for label in np.unique(atlas[atlas != 0]).tolist()}
    if "folds" in job.grid:
        groups, stratify = job.grid.get("groups"), job.grid.get("stratify")
        people = people_of((variant.model for variant in job.variants), study, rows)
        made = assign_folds(study, rows, job.grid["folds"], groups, stratify, 0, people)
        folds = {label: made == label for label in np.unique(made).tolist()}
    else:
        # The fit then says itself who was left out.
        rows[:] = True

    cells = list(itertools.product(job.variants, parcels, folds))
    labels = [
        variant.labels | {k: v for k, v in (("parcel", parcel), ("fold", fold)) if v is not None}
        for variant, parcel, fold in cells
    ]
    data, tasks = _data_fingerprint(study), []
    folders = task_folders(job.out, labels)
    for (variant, parcel, fold), own, folder in zip(cells, labels, folders, strict=True):
        choice = (parcels[parcel], folds[fold], rows, job.fdr)
        identity = [*_identity(variant), *choice, *job.questions.given().items()]
        fingerprint = data._replace(
            digest=_digest([data.digest, *identity]),
            bitwise=_digest([data.bitwise, *identity]),
            revision=revisions[variant.model],
            dtype=variant.fit.get("dtype", "the default"),
        )
        tasks.append(Task(folder, own, variant, *choice, fingerprint, job.questions))
    return tasks


def sharing_key(job: Job) -> str | None:
    """What the array elements of a job have in common. None if it has no grid to share out."""
    if not job.variants[0].labels and not job.grid.keys() & {"folds", "parcels"}:
        return None
    given = [repr(part) for part in (job.data, job.simulation, job.grid, job.fdr)]
    return _digest([*given, *job.questions.given().items(), *map(_identity, job.variants)])[:8]


def _identity(variant: Variant) -> list[Any]:
    model = variant.model
    return [type(model).__name__, model._given_options(), dict(sorted(variant.fit.items()))]


def _digest(parts: list[Any]) -> str:
    return digest_of(to_json(parts))


def _data_fingerprint(study: Study) -> Fingerprint:
    text, domain = f"{list(study.images)} {origin(study).min_nonzero}", study.domain
    arrays = (*study.images.values(), domain.coords, np.asarray(domain.faces, float))
    fingerprint = fingerprint_of(text, study.table, domain, study.images.values())
    return fingerprint._replace(bitwise=digest_of(f"{study.table.to_csv()} {text}", *arrays))
