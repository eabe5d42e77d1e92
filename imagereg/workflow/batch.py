"""Run a job's tasks so that a rerun finishes what an interrupted one began."""

import hashlib
import itertools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imagereg.data.atlas import atlas_labels
from imagereg.data.regression import check_question, observed_outcome
from imagereg.data.study import Study, origin, restrict
from imagereg.inference.tasks import as_finished
from imagereg.messages import ImageregWarning, InputError, silenced
from imagereg.models.dispatch import predict
from imagereg.resources import replacing
from imagereg.results.assemble import to_json
from imagereg.results.export import write_table
from imagereg.results.geometry import domain_of
from imagereg.results.store import save
from imagereg.stopping import Interrupted, stop_requested
from imagereg.workflow.devices import on_device
from imagereg.workflow.folds import assign_folds
from imagereg.workflow.jobs import Job, Variant, task_names
from imagereg.workflow.output import OUTPUTS, claim_folder, write_predictions, write_views

_RECORD = "task.json"
_CHECKPOINT = "checkpoint.npz"


class Task(NamedTuple):
    """One fit, and the folder that it owns."""

    folder: Path
    labels: dict[str, Any]
    variant: Variant
    locations: np.ndarray | None  # booleans, for a parcel
    held_out: np.ndarray | None  # booleans, for a fold
    rows: np.ndarray
    fdr: float
    fingerprint: str = ""
    device: str | None = None
    progress: bool = False


def plan(job: Job, study: Study) -> list[Task]:
    """Every task of the grid. All share their subjects and their folds."""
    rows = np.ones(len(study), bool)
    for variant in job.variants:
        kind, complete = check_question(variant.model._question(), study.table, list(study.images))
        variant.model._require_kind(kind)
        rows &= complete
    parcels: dict[Any, Any] = {None: None}
    folds: dict[Any, Any] = {None: None}
    if "parcels" in job.grid:
        atlas = atlas_labels(job.grid["parcels"], study.domain)
        parcels = {label: atlas == label for label in np.unique(atlas[atlas != 0]).tolist()}
    if "folds" in job.grid:
        made = assign_folds(
            study, rows, job.grid["folds"], job.grid.get("groups"), job.grid.get("stratify"), 0
        )
        folds = {label: made == label for label in np.unique(made).tolist()}
    else:
        # The fit then says itself who was left out.
        rows[:] = True

    cells = list(itertools.product(job.variants, parcels, folds))
    labels = [
        variant.labels | {k: v for k, v in (("parcel", parcel), ("fold", fold)) if v is not None}
        for variant, parcel, fold in cells
    ]
    data, tasks = _digest(study), []
    for (variant, parcel, fold), own, name in zip(cells, labels, task_names(labels), strict=True):
        model = variant.model
        task = Task(
            job.out / name if own else job.out,
            own,
            variant,
            parcels[parcel],
            folds[fold],
            rows,
            job.fdr,
        )
        fit = dict(sorted(variant.fit.items()))
        identity = [data, type(model).__name__, model._given_options(), fit, *task[3:7]]
        tasks.append(
            task._replace(fingerprint=hashlib.sha256(to_json(identity).encode()).hexdigest())
        )
    return tasks


def run_all(
    tasks: list[Task], study: Study, overwrite: bool, client: Any, say: Callable[[str], None]
) -> list[str]:
    """Run the tasks that are not finished. One that fails leaves the others running.

    Returns:
        A message for each failure.
    """
    pending = [task for task in tasks if not _is_finished(task, overwrite)]
    say(f"{len(tasks) - len(pending)} of {len(tasks)} tasks are finished already.")
    failures = []
    for done, (position, record) in enumerate(as_finished(run_task, study, pending, client), 1):
        name = pending[position].folder.name
        say(f"[{done}/{len(pending)}] {name}: {'failed' if 'error' in record else 'finished'}")
        for message in record.get("warnings", []):
            say(f"  Warning: {message}")
        failures += [f"{name}: {record['error']}"] if "error" in record else []
    return failures


def write_index(tasks: list[Task], folder: Path) -> None:
    """Write `tasks.tsv`: each task's folder, labels and state."""
    rows = []
    for task in tasks:
        record = _read_record(task.folder)
        finished = record.get("fingerprint") == task.fingerprint and record["finished"]
        own = {key: record[key] for key in ("converged", "mse") if finished and key in record}
        rows.append(
            {"folder": str(task.folder.relative_to(folder))}
            | task.labels
            | {"finished": finished}
            | own
        )
    write_table(pd.DataFrame(rows), folder / "tasks.tsv")


def run_task(study: Study, task: Task) -> dict[str, Any]:
    """Fit, from the checkpoint if there is one, and write the outputs."""
    if stop_requested.is_set():
        raise Interrupted
    with silenced(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImageregWarning)
        try:
            results = _fit_and_write(study, task)
        except (InputError, FloatingPointError) as error:
            return {"error": str(error)}
    results["warnings"] = [str(w.message) for w in caught if w.category is ImageregWarning]
    _write_record(task, finished=True, **results)
    _remove(task.folder, f"{_CHECKPOINT}*")
    return results


def _fit_and_write(study: Study, task: Task) -> dict[str, Any]:
    if _read_record(task.folder).get("fingerprint") != task.fingerprint:
        # Only --overwrite gets here with a checkpoint in place.
        _remove(task.folder, f"{_CHECKPOINT}*")
    _write_record(task, finished=False)
    # What a killed write left behind.
    _remove(task.folder, f".{'[0-9a-f]' * 8}.*", f"maps/.{'[0-9a-f]' * 8}.*")
    study = study if task.rows.all() else study.subset(task.rows)
    study = study if task.locations is None else restrict(study, task.locations)
    training = study if task.held_out is None else study.subset(~task.held_out)
    model, options = task.variant.model, task.variant.fit
    with on_device(task.device):
        idata = model.fit(
            training, checkpoint=task.folder / _CHECKPOINT, progress=task.progress, **options
        )
    save(idata, task.folder / "fit.nc")
    results: dict[str, Any] = {"converged": bool(idata.attrs["converged"])}
    if task.held_out is not None:
        held_out = study.subset(task.held_out)
        prediction = predict(idata, held_out)
        write_predictions(prediction, domain_of(idata), task.folder)
        observed = observed_outcome(model._question(), study)[1][task.held_out]
        observed = observed if observed.ndim == 1 else observed[:, prediction["location"].values]
        results["mse"] = float(np.nanmean((prediction["mean"].values - observed) ** 2))
    write_views(idata, task.folder, task.fdr)
    return results


def _is_finished(task: Task, overwrite: bool) -> bool:
    record = _read_record(task.folder)
    if record.get("fingerprint") == task.fingerprint:
        return record["finished"] and all((task.folder / name).exists() for name in OUTPUTS)
    try:
        claim_folder(task.folder, (*OUTPUTS, _CHECKPOINT), overwrite)
    except InputError as error:
        raise InputError(
            f"{'A run with other data or options was here: ' if record else ''}{error}"
        ) from error
    return False


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / _RECORD).read_text("utf-8"))
    except (OSError, ValueError):
        return {}


def _write_record(task: Task, **state: Any) -> None:
    with replacing(task.folder / _RECORD) as temporary:
        temporary.write_text(
            to_json({"fingerprint": task.fingerprint, "labels": task.labels} | state), "utf-8"
        )


def _remove(folder: Path, *patterns: str) -> None:
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        path.unlink(missing_ok=True)


def _digest(study: Study) -> str:
    digest = hashlib.sha256(
        f"{study.table.to_csv()} {list(study.images)} {origin(study).min_nonzero}".encode()
    )
    for array in (
        *study.images.values(),
        study.domain.coords,
        np.asarray(study.domain.faces, float),
    ):
        digest.update(np.ascontiguousarray(array).ravel().data)
    return digest.hexdigest()
