"""Maps as files that other tools open: NIfTI, GIFTI and TSV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr

from imagereg.messages import InputError, require_choice
from imagereg.resources import replacing, safe_names
from imagereg.results.container import Result, group
from imagereg.results.geometry import domain_of
from imagereg.results.maps import select_term
from imagereg.results.selection import discoveries
from imagereg.spatial.domain import Domain

# Outside the mask there is no evidence, which for these is a 1 and not a 0.
_BACKGROUND = {"q_value": 1.0, "p_value": 1.0}


def to_image(
    idata: Result,
    term: Any = None,
    stat: str = "mean",
    *,
    group: int | None = None,
    fdr: float = 0.05,
) -> nib.Nifti1Image | nib.GiftiImage:
    """One map as a NIfTI image on the analysis grid, or as GIFTI for a surface or points.

    Args:
        idata: A result.
        term: A term's name, by default the first after the intercept. Or any array over the
            result's locations, such as a prediction for one subject.
        stat: A variable of `maps(idata)`, or "discoveries".
        group: The subgroup, for a model that has them.
        fdr: The false discovery rate, for "discoveries".
    """
    values = select_map(idata, term, stat, group, fdr)
    return as_image(domain_of(idata), values, _BACKGROUND.get(stat, 0.0))


def select_map(idata: Result, term: Any, stat: str, subgroup: int | None, fdr: float) -> np.ndarray:
    """The values over locations that `to_image` and `plot_map` are asked for."""
    summary = group(idata, "maps")
    if term is not None and not isinstance(term, str):
        if np.shape(term) != (summary.sizes["location"],):
            raise InputError(
                f"Expected a term's name or {summary.sizes['location']:,} values, one for each "
                f"location, and got shape {np.shape(term)}."
            )
        return np.asarray(term, float)
    over_space = [name for name in summary.data_vars if "location" in summary[name].dims]
    require_choice("stat", stat, [*over_space, "discoveries"])
    array = discoveries(idata, fdr) if stat == "discoveries" else summary[stat]
    if "term" in array.dims:
        array = array.sel(term=select_term(summary, term))
    if "group" in array.dims:
        groups = array["group"].values.tolist()
        subgroup = groups[0] if subgroup is None and len(groups) == 1 else subgroup
        require_choice("group", subgroup, groups)
        array = array.sel(group=subgroup)
    return array.values.astype(float)


def as_image(domain: Domain, values: np.ndarray, background: float = 0.0) -> Any:
    """(location,) or (frame, location) values as an image with a fresh float32 header."""
    full = domain.scatter(values, background).astype(np.float32)
    if domain.kind != "grid":
        arrays = [nib.gifti.GiftiDataArray(frame) for frame in np.atleast_2d(full)]
        return nib.GiftiImage(darrays=arrays)
    if values.ndim == 2:
        padding = (1,) * (3 - domain.mask.ndim)
        full = np.moveaxis(full.reshape(*full.shape, *padding), 0, -1)
    # NIfTI-1 counts the voxels of an axis in 16 bits.
    image = (nib.Nifti1Image if max(full.shape) < 2**15 else nib.Nifti2Image)(
        full, domain.grid_affine
    )
    image.set_qform(domain.grid_affine, "aligned")
    image.header.set_xyzt_units("mm")
    return image


def write_image(image: Any, folder: Path, stem: str) -> Path:
    """Write an image under the suffix of its format."""
    path = folder / (stem + (".func.gii" if isinstance(image, nib.GiftiImage) else ".nii.gz"))
    with replacing(path) as temporary:
        nib.save(image, temporary)
    return path


def write_maps(idata: Result, folder: Path, fdr: float) -> None:
    """Write a file for each term and statistic, and `index.tsv`, which says what each holds.

    Files that an earlier index lists, and this one does not, are removed.
    """
    domain, summary = domain_of(idata), group(idata, "maps")
    if "q_value" in summary:
        summary = summary.assign(discoveries=discoveries(idata, fdr))
    entries = [
        (labels | {"stat": str(stat)}, values)
        for stat, array in summary.assign(mask=("location", np.ones(domain.size))).data_vars.items()
        if "location" in array.dims
        for labels, values in each_map(array)
    ]
    terms = summary["term"].values.tolist()
    stems = dict(zip(terms, safe_names(terms), strict=True))
    names = [
        "_".join(
            stems[v] if k == "term" else v if k == "stat" else f"{k}{v}" for k, v in labels.items()
        )
        for labels, _ in entries
    ]
    rows = []
    for stem, (labels, values) in zip(safe_names(names, 120), entries, strict=True):
        image = as_image(domain, values.astype(float), _BACKGROUND.get(labels["stat"], 0.0))
        rows.append({"file": write_image(image, folder, stem).name} | labels)
    index = folder / "index.tsv"
    earlier = (
        [line.split("\t")[0] for line in index.read_text("utf-8").splitlines()]
        if index.exists()
        else []
    )
    for name in set(earlier[1:]) - {row["file"] for row in rows}:
        if name.endswith((".nii.gz", ".func.gii")):
            (folder / Path(name).name).unlink(missing_ok=True)
    write_table(pd.DataFrame(rows), index)


def each_map(array: xr.DataArray) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Each vector over locations, with its labels on the other dims."""
    dims = [str(dim) for dim in array.dims if dim != "location"]
    for position in np.ndindex(*(array.sizes[dim] for dim in dims)):
        where = dict(zip(dims, position, strict=True))
        labels = {dim: array[dim].values.tolist()[k] for dim, k in where.items()}
        yield labels, array.isel(where).values


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write TSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    with replacing(path) as temporary:
        table.map(as_text).rename(columns=as_text).to_csv(
            temporary, sep="\t", index=False, na_rep="n/a"
        )
