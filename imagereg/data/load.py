"""From a table and a folder of images to a study."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from imagereg.data.exclusions import describe_exclusions
from imagereg.data.formats import ImageSource
from imagereg.data.masking import check_subjects, usable_locations
from imagereg.data.pairing import pair_images
from imagereg.data.reader import SpaceReader, read_varying
from imagereg.data.study import Origin, Study, with_origin
from imagereg.data.tables import read_table
from imagereg.messages import (
    InputError,
    Notes,
    count,
    listing,
    require_between,
    require_choice,
    require_integer,
)
from imagereg.resources import PathLike
from imagereg.spatial.domain import Domain


def load_study(
    table: PathLike | pd.DataFrame,
    images: Mapping[str, Any],
    *,
    mask: Any = None,
    mesh: Any = None,
    id_column: str | None = None,
    match: str = "id",
    voxel_size: float | None = None,
    min_nonzero: int | None = None,
    min_coverage: float = 1.0,
    replace: Mapping[Any, Any] | None = None,
    decimal: str | None = None,
) -> Study:
    """Read a table and its subjects' images.

    Args:
        table: A CSV, TSV or xlsx file, or a DataFrame.
        images: For each name, a glob, a list of paths or nibabel images, one 4-D file, or the
            name of a column of paths.
        mask: A file, image or array that is non-zero where to analyse. By default, locations
            that are finite in all subjects and not constant.
        mesh: For surface data: a GIFTI or FreeSurfer file, or (vertices, faces).
        id_column: The column of IDs, if it is not named like `participant_id` or `subject`.
        match: "id" finds each row's ID in the file names; "order" pairs sorted files with rows.
        voxel_size: Average into voxels of this many millimetres.
        min_nonzero: Keep locations that are non-zero in at least this many subjects.
        min_coverage: Keep locations that this share of the subjects have. Gaps hold NaN.
        replace: Cell values to replace, as in `{"89+": 89}`.
        decimal: The table's decimal mark, "." or ",", where its numbers leave that open.
    """
    require_choice("match", match, ("id", "order"))
    if not isinstance(images, Mapping) or not images:
        raise InputError("images must map a name to its files, as in {'scan': 'scans/*.nii.gz'}.")
    if voxel_size is not None:
        require_between("voxel_size", voxel_size, 0)
    if min_nonzero is not None:
        require_integer("min_nonzero", min_nonzero, 0)
    require_between("min_coverage", min_coverage, 0, 1, closed=True)

    notes = Notes()
    frame, id_column = read_table(
        table, notes, id_column=id_column, replace=replace, decimal=decimal
    )
    folder = None if isinstance(table, pd.DataFrame) else Path(table).parent
    frame, subjects, sources, excluded = _join(frame, id_column, images, match, folder, notes)

    reader = SpaceReader(next(iter(sources.values()))[0], mesh, voxel_size)
    if mask is not None:
        reader.apply_mask(mask)
    read = {name: read_varying(reader, files) for name, files in sources.items()}
    if reader.reoriented:
        notes.say(f"Reoriented {count(reader.reoriented, 'image')} to the axes of {reader.first}.")
    if voxel_size is not None:
        sizes = "×".join(f"{size:.3g}" for size in reader.domain.spacing)
        notes.say(f"Averaged the images into voxels of {sizes} mm.")
    keep = usable_locations(
        [[tally] for tally, _ in read.values()],
        min_nonzero,
        notes,
        coverage=[0 if mask is not None and min_coverage == 1 else min_coverage] * len(read),
        keep_constant=mask is not None or len(frame) == 1,
    )
    arrays = {name: packed.unpack(keep) for name, (_, packed) in read.items()}
    for name, array in arrays.items():
        if min_coverage < 1:
            array[np.isinf(array)] = np.nan
        check_subjects(name, array, subjects, notes)

    # A column of paths may share its image's name.
    study = Study(
        arrays, frame.drop(columns=list(arrays), errors="ignore"), reader.domain.restrict(keep)
    )
    study.subjects = np.array(subjects, str)
    how = Origin(
        tuple(notes), tuple(excluded), voxel_size, min_nonzero, mesh, sources, min_coverage
    )
    return with_origin(study, how)


def load_new_subjects(
    domain: Domain,
    voxel_size: float | None,
    table: PathLike,
    images: Mapping[str, Any],
    **options: Any,
) -> Study:
    """Read subjects to predict, for a fit on `domain`. They need no image if the fit takes none."""
    if images:
        if options.get("mesh") is None and domain.kind != "grid":
            options["mesh"] = dataclasses.replace(domain, mask=np.ones_like(domain.mask))
        return load_study(table, images, voxel_size=voxel_size, **options)
    reading = {name: options.get(name) for name in ("id_column", "replace", "decimal")}
    frame, id_column = read_table(table, Notes(), **reading)
    study = Study({}, frame, domain)
    if id_column is not None:
        study.subjects = frame[id_column].to_numpy(str)
    return study


def _join(
    frame: pd.DataFrame,
    id_column: str | None,
    images: Mapping[str, Any],
    match: str,
    folder: Path | None,
    notes: Notes,
) -> tuple[pd.DataFrame, list[str], dict[str, list[ImageSource]], list[tuple[str, str]]]:
    """Keep the rows that have every image."""
    subjects = [f"row {number + 1}" for number in range(len(frame))]
    excluded = []
    if id_column is not None:
        ids = frame[id_column]
        if (repeated := ids.dropna()[ids.dropna().duplicated()]).size and match == "id":
            raise InputError(
                f"Column {id_column!r} has duplicate IDs: {listing(repeated.unique())}. "
                "Keep one row a subject."
            )
        if not repeated.size:
            subjects = [
                row if pd.isna(own) else own for own, row in zip(ids, subjects, strict=True)
            ]
    elif match == "id" and not all(isinstance(v, str) and v in frame for v in images.values()):
        raise InputError(
            f"The table has no ID column among: {listing(frame.columns, 10)}. Name it with "
            "id_column (--id-column), or, if the rows follow the sorted files, pass "
            'match="order" (--match order).'
        )
    by = subjects if match == "id" else None
    pairs = {
        name: pair_images(name, given, frame, by, folder, notes) for name, given in images.items()
    }
    rows = []
    for row, subject in enumerate(subjects):
        if absent := [name for name, pair in pairs.items() if pair.sources[row] is None]:
            excluded.append((subject, f"no {' or '.join(absent)} image"))
        else:
            rows.append(row)
    for pair in pairs.values():
        excluded += [(Path(path).name, "no row in the table") for path in pair.strays]
    if not rows:
        raise InputError(f"No subject has every image: {describe_exclusions(excluded)}.")
    if excluded:
        notes.say(
            f"Matched {count(len(rows), 'subject')}. Left out: {describe_exclusions(excluded)}."
        )
    sources = {
        name: [s for row in rows if (s := pair.sources[row])] for name, pair in pairs.items()
    }
    return (
        frame.iloc[rows].reset_index(drop=True),
        [subjects[row] for row in rows],
        sources,
        excluded,
    )
