"""From a table and a folder of images to a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imagereg.data.exclusions import describe_exclusions, is_many, likely_cause, near_miss
from imagereg.data.images.blocks import Images, digest_of
from imagereg.data.images.frames import Source
from imagereg.data.images.masking import LocationTally, usable_locations
from imagereg.data.images.meshes import read_meshes
from imagereg.data.images.quality import check_subjects, poor_coverage
from imagereg.data.images.reader import PackedImages, SpaceOptions, SpaceReader, read_varying
from imagereg.data.images.store import Store
from imagereg.data.pairing.long import as_long
from imagereg.data.pairing.pair import pair_images
from imagereg.data.pairing.roster import Roster
from imagereg.data.pairing.visits import identify_rows
from imagereg.data.study import Origin, Study, with_origin
from imagereg.data.tables.read import TABLE_OPTIONS, without_strays
from imagereg.data.tables.stack import read_tables
from imagereg.runtime.messages import (
    InputError,
    Notes,
    count,
    listing,
    require_between,
    require_choice,
    require_integer,
)
from imagereg.runtime.resources import PathLike
from imagereg.spatial.domain import Domain, Smoothing
from imagereg.spatial.smoothing import smooth


class _Cohort(NamedTuple):
    """The rows that have every image, and who was left out."""

    table: pd.DataFrame
    subjects: list[str]
    sources: dict[str, list[Source]]
    excluded: list[tuple[str, str]]

    def without(self, reasons: Mapping[int, str]) -> "_Cohort":
        rows = [row for row in range(len(self.subjects)) if row not in reasons]
        excluded = self.excluded + [(self.subjects[row], why) for row, why in reasons.items()]
        if not rows:
            raise InputError(f"No subject has every image: {describe_exclusions(excluded)}.")
        return _Cohort(
            self.table.iloc[rows],
            [self.subjects[row] for row in rows],
            {name: [own[row] for row in rows] for name, own in self.sources.items()},
            excluded,
        )


def load_study(
    table: PathLike | pd.DataFrame | Sequence[PathLike | pd.DataFrame],
    images: Mapping[str, Any],
    *,
    mask: Any = None,
    mesh: Any = None,
    coords: Any = None,
    names: Any = None,
    id_column: str | None = None,
    match: str = "id",
    voxel_size: float | None = None,
    fwhm: float | None = None,
    min_nonzero: int | None = None,
    min_coverage: float = 1.0,
    replace: Mapping[Any, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    store: PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Read a table and its subjects' images.

    Args:
        table: A CSV, TSV or xlsx file, or a DataFrame, with a row for each subject or visit.
            The rows of a list of them are stacked.
        images: For each name, a glob, a list of paths or nibabel images, one 4-D file, the name
            of a column of paths, a wide table, or a pattern of the table's own columns. For two
            hemispheres, the files of both, or `{"left": ..., "right": ...}`. For tract profiles,
            a long table and its measure, as in `"nodes.csv:dti_fa"`.
        mask: A file, image or array that is non-zero where to analyse, or one for each hemisphere.
            By default, locations that are finite in all subjects and not constant.
        mesh: For surface data: a GIFTI or FreeSurfer file, or (vertices, faces). A list of them
            for two hemispheres.
        coords: For parcels: a file or array of their centroids, or their atlas. By default a wide
            table's columns lie on a line, in their order.
        names: A list or file of names for the rows or labels of `coords`.
        id_column: The column of IDs, if it is not named like `participant_id` or `subject`.
        match: "id" finds each row's ID in the file names; "order" pairs sorted files with rows.
        voxel_size: Average into voxels of this many millimetres.
        fwhm: Smooth by a Gaussian this many millimetres wide, within the mask or along the mesh.
        min_nonzero: Keep locations that are non-zero in at least this many subjects.
        min_coverage: Keep locations that this share of the subjects have. Gaps hold NaN.
        replace: Cell values to replace, as in `{"89+": 89}`.
        decimal: The table's decimal mark, "." or ",", where its numbers leave that open.
        encoding: The table's encoding, such as "cp932", where it is not found.
        sheet: The name of a workbook's sheet. By default, the first with IDs and numbers.
        store: A folder for a Zarr store. The files are read into it once, and stay out of memory.
        progress: Show a bar while a store is made.

    Returns:
        A study whose images are (subject, location), or (subject, channel, location).

    Example:
        >>> import imagereg as ir
        >>> import pandas as pd
        >>> table = pd.DataFrame({"age": [61, 58, 70], "c1": [7, 8, 6], "c2": [9, 7, 8]})
        >>> ir.load_study(table, {"area": ["c1", "c2"]}).images["area"].shape
        (3, 2)
    """
    require_choice("match", match, ("id", "order"))
    if not isinstance(images, Mapping) or not images:
        raise InputError("images must map a name to its files, as in {'scan': 'scans/*.nii.gz'}.")
    for option, size in (("voxel_size", voxel_size), ("fwhm", fwhm or None)):
        if size is not None:
            require_between(option, size, 0)
    if min_nonzero is not None:
        require_integer("min_nonzero", min_nonzero, 0)
    require_between("min_coverage", min_coverage, 0, 1, closed=True)
    if names is not None and coords is None:
        raise InputError("names is for the rows or labels of coords (--coords). Give that too.")

    notes, meshes = Notes(), read_meshes(mesh)
    reading: dict[str, Any] = dict(
        zip(TABLE_OPTIONS, (id_column, replace, decimal, encoding, sheet), strict=True)
    )
    two_meshes = len(meshes) == 2 or any(len(own.structures) == 2 for own in meshes)
    roster = _roster(table, reading, match == "id", two_meshes, notes)
    cohort = _pair(roster, images, notes)
    first = next(iter(cohort.sources.values()))[0]
    reader = SpaceReader(first, SpaceOptions(meshes, voxel_size, coords, names), notes)
    if mask is not None:
        reader.apply_mask(mask)
    disk = None if store is None else Store(store, reader, cohort.sources, progress)
    read = {
        name: disk.read(name, notes) if disk else read_varying(reader, files)
        for name, files in cohort.sources.items()
    }
    reader.tell()
    tallies = {name: tally for name, (tally, _) in read.items()}
    subjects, (cohort, rows) = len(cohort.subjects), _without_empty(cohort, tallies, notes)
    if len(rows) < subjects:
        tallies = {name: _tally_of(held, rows) for name, (_, held) in read.items()}
    keep = _locations(tallies, cohort.subjects, mask is not None, min_nonzero, min_coverage, notes)
    arrays: dict[str, Any] = {name: held.select(rows, keep) for name, (_, held) in read.items()}
    for name, array in arrays.items():
        if min_coverage < 1 and not disk:
            array[np.isinf(array)] = np.nan
        check = partial(check_subjects, name, array, cohort.subjects)
        disk.warn_once(array, check, notes) if disk else check(notes)
    domain = dataclasses.replace(reader.domain.restrict(keep), smoothing=None)
    if fwhm:
        domain = _smooth(arrays, domain, Smoothing(fwhm, domain.mask, reader.faces), disk, notes)

    # A column of paths may share its image's name.
    frame = cohort.table.drop(columns=list(arrays), errors="ignore")
    left_out, id_column = roster.table.drop(index=frame.index), roster.reading["id_column"]
    frame = without_strays(frame.reset_index(drop=True), left_out, id_column, notes)
    study = Study(arrays, frame, domain)
    study.subjects = np.array(cohort.subjects, str)
    excluded, sources = tuple(cohort.excluded), cohort.sources
    how = Origin(tuple(notes), excluded, voxel_size, min_nonzero, meshes, sources, min_coverage)
    return with_origin(study, dataclasses.replace(how, id_column=id_column, left_out=left_out))


def load_new_subjects(
    domain: Domain,
    voxel_size: float | None,
    table: PathLike | Sequence[PathLike],
    images: Mapping[str, Any],
    **options: Any,
) -> Study:
    """Read subjects to predict, for a fit on `domain`. They need no image if the fit takes none."""
    if images:
        # Parcels need no geometry: they find the fit's by name.
        if options.get("mesh") is None and domain.kind != "grid" and not domain.names:
            options["mesh"] = dataclasses.replace(domain, mask=np.ones_like(domain.mask))
        return load_study(table, images, voxel_size=voxel_size, **options)
    frame, id_column, _ = read_tables(table, Notes(), **{k: options.get(k) for k in TABLE_OPTIONS})
    study = Study({}, frame, domain)
    if id_column is not None:
        rows = identify_rows(frame, id_column)
        study.subjects = np.array(rows.labels if any(rows.sessions) else frame[id_column], str)
    return study


def _roster(
    table: Any, reading: dict[str, Any], by_id: bool, two_meshes: bool, notes: Notes
) -> Roster:
    frame, id_column, paths = read_tables(table, notes, **reading)
    rows, long = identify_rows(frame, id_column), None
    if rows.repeated and (long := as_long(frame, id_column, "The table", notes)):
        frame, paths = long.scans(), [paths[row] for row in long.first_rows]
        rows = identify_rows(frame, id_column)
    if by_id:
        rows.require_distinct(f"Column {id_column!r}")
    elif rows.repeated and not any(rows.sessions):
        notes.warn(
            f"Column {id_column!r} repeats {listing(rows.repeated)}. If these rows are visits of "
            f"one person, add a session_id column, and (1 | {id_column}) to the formula."
        )
    return Roster(
        frame, paths, reading | {"id_column": id_column}, rows, by_id, two_meshes, long, {}
    )


def _pair(roster: Roster, images: Mapping[str, Any], notes: Notes) -> _Cohort:
    pairs = {name: pair_images(name, given, roster, notes) for name, given in images.items()}
    labels, absent = roster.rows.labels, {}
    for row in range(len(labels)):
        if lacking := [name for name, pair in pairs.items() if pair.sources[row] is None]:
            absent[row] = f"no {' or '.join(lacking)} image"
    table = roster.table.drop(columns=list({c for pair in pairs.values() for c in pair.columns}))
    sources = {name: pair.sources for name, pair in pairs.items()}
    cohort = _Cohort(table, labels, sources, []).without(absent)
    strays = [_short(path) for pair in pairs.values() for path in pair.strays]
    cohort.excluded.extend((stray, "no row in the table") for stray in strays)
    if cohort.excluded:
        told = (
            f"Matched {count(len(cohort.subjects), 'subject')}. "
            f"Left out: {describe_exclusions(cohort.excluded)}."
        )
        lost = [labels[row] for row in absent]
        if (slip := near_miss(lost, strays)) or is_many(len(lost), len(labels)):
            notes.warn(f"{told} {slip or likely_cause(lost, strays)}")
        else:
            notes.say(told)
    return cohort


def _short(path: str) -> str:
    """A file's name, with its folders where the name alone is like lh.thickness."""
    parts = Path(path).parts
    digits = [k for k, part in enumerate(parts[-3:]) if any(map(str.isdigit, part))]
    return "/".join(parts[-3:][digits[-1] if digits else -1 :])


def _without_empty(
    cohort: _Cohort, tallies: Mapping[str, LocationTally], notes: Notes
) -> tuple[_Cohort, np.ndarray]:
    """An empty image would leave no location, so its subject goes. Also gives the others' rows."""
    empty = {
        row: f"no finite value in the {name} image"
        for name, tally in tallies.items()
        for row, covered in enumerate(tally.covered)
        if not covered
    }
    rows = np.delete(np.arange(len(cohort.subjects)), list(empty))
    if empty:
        cohort = cohort.without(empty)
        notes.warn(f"Left out: {describe_exclusions(cohort.excluded[-len(empty) :])}.")
    return cohort, rows


def _tally_of(held: Images | PackedImages, rows: np.ndarray) -> LocationTally:
    tally = LocationTally(held.locations)
    for image in held.select(rows) if isinstance(held, Images) else map(held.image, rows):
        tally.add(image[None])
    return tally


def _locations(
    tallies: Mapping[str, LocationTally],
    subjects: list[str],
    is_masked: bool,
    min_nonzero: int | None,
    min_coverage: float,
    notes: Notes,
) -> np.ndarray:
    poor = " ".join(poor_coverage(name, own.covered, subjects) for name, own in tallies.items())
    poor = poor.strip() if min_coverage == 1 else ""
    try:
        keep = usable_locations(
            [[tally] for tally in tallies.values()],
            min_nonzero,
            notes,
            coverage=[0 if is_masked and min_coverage == 1 else min_coverage] * len(tallies),
            keep_constant=is_masked or len(subjects) == 1,
        )
    except InputError as error:
        raise InputError(f"{error} {poor}".strip()) from None
    if poor:
        notes.warn(poor)
    return keep


def _smooth(
    arrays: dict[str, Any], domain: Domain, how: Smoothing, disk: Store | None, notes: Notes
) -> Domain:
    if domain.kind == "grid" and domain.affine is None:
        raise InputError("fwhm is in millimetres, and these images have no affine, mesh or coords.")
    blur = partial(smooth, domain=domain, fwhm=how.fwhm, faces=how.faces)
    for name, array in arrays.items():
        if disk:
            geometry = digest_of("", domain.coords)
            arrays[name] = disk.changed(name, array, f"{how.fwhm} {geometry}", blur)
        else:
            blur(array)
    where = "within the mask" if domain.faces is None and how.faces is None else "along the mesh"
    notes.say(f"Smoothed the images by {how.fwhm:g} mm FWHM, {where}.")
    return dataclasses.replace(domain, smoothing=how)
