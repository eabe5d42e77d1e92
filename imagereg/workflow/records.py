"""How far each task has come: `task.json` in its folder, and `tasks.tsv` in the job's.

In a record, `fingerprint` is of the results in the folder, and `pending` of the task that has
begun there. With `--overwrite` the two differ until the new fit is saved.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from imagereg.inference.fingerprint import revision_of
from imagereg.results.assemble import to_json
from imagereg.results.export import write_table
from imagereg.runtime.messages import InputError
from imagereg.runtime.resources import write_text
from imagereg.workflow.output import OUTPUTS, RECORD, require_unused
from imagereg.workflow.planning import Task

CHECKPOINT = "checkpoint.npz"

Record = dict[str, Any]


def read_record(task: Task) -> Record:
    """What the task's folder says of itself, or nothing."""
    try:
        record = json.loads((task.folder / RECORD).read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(record, dict):
        return {}
    # imagereg 0.1.0 named a task as it began, beside whatever results were there.
    if isinstance(record.get("fingerprint"), str) and not record.get("finished"):
        return {"pending": record["fingerprint"]}
    return record


def write_record(task: Task, record: Record) -> None:
    write_text(task.folder / RECORD, to_json({"labels": task.labels, "finished": False} | record))


def has_begun(task: Task, record: Record) -> bool:
    """Whether the folder's checkpoints, if it has any, are this task's."""
    return not task.fingerprint.mismatch(record.get("pending", record.get("fingerprint")))


def is_fitted(task: Task, record: Record) -> bool:
    """Whether the folder's `fit.nc` is this task's."""
    own = not task.fingerprint.mismatch(record.get("fingerprint"))
    return own and (task.folder / "fit.nc").is_file()


def is_finished(task: Task, record: Record) -> bool:
    written = all((task.folder / name).exists() for name in OUTPUTS)
    return written and record.get("finished", False) and is_fitted(task, record)


def require_own_folder(task: Task, record: Record) -> None:
    """Refuse a folder that holds the work of another task, unless that may be overwritten."""
    if has_begun(task, record) or is_fitted(task, record):
        return
    parts = [path.name for path in task.folder.glob(f"{CHECKPOINT}*")]
    try:
        require_unused(task.folder, (*OUTPUTS, *parts), task.overwrite)
    except InputError as error:
        if task.overwrite or not (saved := record.get("pending", record.get("fingerprint"))):
            raise
        reason = task.fingerprint.mismatch(saved)
        raise InputError(f"The work in this folder is from {reason}. {error}") from error


def require_same_revision(tasks: list[Task]) -> None:
    """Refuse to add a task to a grid of which another version of the model has fitted a part."""
    for task in tasks:
        record = read_record(task)
        if (
            "fingerprint" in record
            and revision_of(record["fingerprint"]) != task.fingerprint.revision
        ):
            require_own_folder(task, record)


def write_index(tasks: list[Task], folder: Path, failures: Mapping[Path, str]) -> None:
    """Write `tasks.tsv`: each task's folder, labels and state."""
    written = None
    # Another element of the array may finish, and write its index, while this one is on its way.
    while (rows := [_row(task, folder, failures) for task in tasks]) != written:
        table = pd.DataFrame(map(json.loads, rows))
        last = [name for name in ("failed", "error") if name in table]
        write_table(table[[*table.columns.drop(last), *last]], folder / "tasks.tsv")
        written = rows


def _row(task: Task, folder: Path, failures: Mapping[Path, str]) -> str:
    """As JSON, in which a NaN equals itself."""
    record = read_record(task)
    row = {"folder": str(task.folder.relative_to(folder))} | task.labels
    if is_finished(task, record):
        scores = {key: record[key] for key in ("converged", "mse") if key in record}
        return to_json(row | {"finished": True, "failed": False} | scores)
    error = failures.get(task.folder, record.get("error") if has_begun(task, record) else None)
    reason = {"error": " ".join(error.split())} if error else {}
    return to_json(row | {"finished": False, "failed": bool(error)} | reason)
