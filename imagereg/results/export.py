"""Maps as files that other tools open: NIfTI, GIFTI, CIFTI and TSV."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr

from imagereg.data.images.structures import side_of
from imagereg.results.container import Result, group
from imagereg.results.geometry import domain_of
from imagereg.results.images import as_image, suffix_of
from imagereg.results.maps import select_term
from imagereg.results.selection import discoveries
from imagereg.results.sets import has_sets, set_numbers
from imagereg.runtime.messages import InputError, require_choice
from imagereg.runtime.resources import replacing, safe_names, short_names
from imagereg.spatial.domain import Domain

# Outside the mask there is no evidence, which for these is a 1 and not a 0.
_BACKGROUND = dict.fromkeys(
    (
        "q_value",
        "p_value",
        "joint_q_value",
        "joint_p_value",
        "familywise_p_value",
        "joint_familywise_p_value",
    ),
    1.0,
)
_LOCATIONS = "locations.tsv"


def to_image(
    idata: Result,
    term: Any = None,
    stat: str = "mean",
    *,
    group: int | None = None,
    fdr: float = 0.05,
    hemisphere: str | None = None,
) -> nib.Nifti1Image | nib.GiftiImage | nib.Cifti2Image:
    """One map in the format of the data: NIfTI on the analysis grid, CIFTI, or else GIFTI.

    Args:
        idata: A result.
        term: A term's name, by default the first after the intercept. Or any array over the
            result's locations, such as a prediction for one subject.
        stat: A variable of `maps(idata)`, "discoveries", or "credible_sets" for the number of
            the 95% set that holds each location.
        group: The subgroup, for a model that has them.
        fdr: The false discovery rate, for "discoveries".
        hemisphere: "left" or "right", for that side alone as GIFTI. Without it, a result on both
            hemispheres comes as CIFTI.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> ir.to_image(idata, "exposure", "sd").shape
        (8, 8)
    """
    values = select_map(idata, term, stat, group, fdr)
    named = term is None or isinstance(term, str)
    titles = [f"{select_term(idata, term)} {stat}"] if named else None
    background = _BACKGROUND.get(stat, 0.0)
    return as_image(domain_of(idata), values, background, titles=titles, hemisphere=hemisphere)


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
    require_choice("stat", stat, [*over_space, "discoveries", "credible_sets"])
    if stat == "credible_sets":
        array = set_numbers(idata)
    else:
        array = discoveries(idata, fdr) if stat == "discoveries" else summary[stat]
    return one_map(idata, array, term, subgroup)


def one_map(idata: Result, array: xr.DataArray, term: Any, subgroup: int | None) -> np.ndarray:
    """A term's values from an array over locations, which may be over terms and subgroups too."""
    if "term" in array.dims:
        array = array.sel(term=select_term(idata, term))
    if "group" in array.dims:
        groups = array["group"].values.tolist()
        subgroup = groups[0] if subgroup is None and len(groups) == 1 else subgroup
        require_choice("group", subgroup, groups)
        array = array.sel(group=subgroup)
    return array.values.astype(float)


def write_image(image: Any, folder: Path, stem: str) -> Path:
    """Write an image under the suffix of its format."""
    path = folder / (stem + suffix_of(image))
    with replacing(path) as temporary:
        nib.save(image, temporary)
    return path


def write_images(
    domain: Domain,
    values: np.ndarray,
    folder: Path,
    stem: str,
    titles: Sequence[str],
    background: float = 0.0,
) -> list[Path]:
    """Write (location,) or (frame, location) values as their data came, with a title a frame."""
    if domain.names and domain.cifti is None:
        table = pd.DataFrame(np.atleast_2d(values), columns=domain.location_names)
        table.insert(0, "subject", titles, allow_duplicates=True)
        write_table(table, folder / f"{stem}.tsv")
        return [folder / f"{stem}.tsv"]
    sides: list[Any] = [None]
    if len(domain.structures) > 1 and domain.cifti is None:
        sides = [side_of(name) for name, _ in domain.structures]
    return [
        write_image(
            as_image(domain, values, background, titles=titles, hemisphere=side),
            folder,
            f"{stem}.{side[0]}" if side else stem,
        )
        for side in sides
    ]


def write_maps(
    idata: Result,
    folder: Path,
    fdr: float,
    summary: xr.Dataset | None = None,
    further: Sequence[Path] = (),
) -> None:
    """Write a file for each term and statistic, and `index.tsv`, which says what each holds.

    Named locations get one table, `locations.tsv`, in place of images unless they came as CIFTI.
    `summary` takes the place of the result's own maps and discoveries. The index lists the
    `further` files too.
    """
    domain, summary = domain_of(idata), group(idata, "maps") if summary is None else summary
    if "q_value" in summary and "discoveries" not in summary:
        summary = summary.assign(discoveries=discoveries(idata, fdr))
    if has_sets(idata):
        summary = summary.assign(credible_sets=set_numbers(idata))
    entries = [
        (labels | {"stat": str(stat)}, values)
        for stat, array in summary.assign(mask=("location", np.ones(domain.size))).data_vars.items()
        if "location" in array.dims
        for labels, values in each_map(array)
        if not pd.isna(values).all()
    ]
    terms = summary["term"].values.tolist()
    stems = dict(zip(terms, short_names(terms), strict=True))
    names = [
        "_".join(
            stems[v] if k == "term" else v if isinstance(v, str) else f"{k}{v}"
            for k, v in labels.items()
        )
        for labels, _ in entries
    ]
    rows = []
    for stem, (labels, values) in zip(safe_names(names, 120), entries, strict=True):
        if domain.cifti or not domain.names:
            title = " ".join(map(str, labels.values()))
            background = _BACKGROUND.get(labels["stat"], 0)
            paths = write_images(domain, values.astype(float), folder, stem, [title], background)
            rows += [{"file": path.name} | labels for path in paths]
    if domain.names:
        write_table(_location_table(summary, domain), folder / _LOCATIONS)
        rows.append({"file": _LOCATIONS, "term": "all", "stat": "all"})
    rows += [{"file": path.name, "term": "all", "stat": "paper"} for path in further]
    write_table(pd.DataFrame(rows), folder / "index.tsv")


def _location_table(summary: xr.Dataset, domain: Domain) -> pd.DataFrame:
    """A row for each term and location, with its name, its coordinates and every statistic."""
    dims = summary["mean"].dims
    stats = [
        k for k, v in summary.data_vars.items() if "location" in v.dims and {*v.dims} <= {*dims}
    ]
    axes = {} if domain.kind == "grid" else domain.places
    places = {"name": domain.location_names} | axes
    table = summary.assign({k: ("location", v) for k, v in places.items()})[[*places, *stats]]
    return table.reset_coords(drop=True).to_dataframe(dims).reset_index().drop(columns="location")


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
