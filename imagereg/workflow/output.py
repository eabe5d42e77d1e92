"""The folder that a fit leaves: `fit.nc`, `report.html` and `maps/`."""

import tempfile
from pathlib import Path

import xarray as xr

from imagereg.messages import InputError
from imagereg.models.dispatch import report
from imagereg.results.container import Result
from imagereg.results.export import as_image, write_image, write_maps, write_table
from imagereg.results.store import save
from imagereg.spatial.domain import Domain

OUTPUTS = ("fit.nc", "report.html", "maps")
PREDICTIONS = ("predictions.tsv", "predicted")


def claim_folder(folder: Path, names: tuple[str, ...], overwrite: bool | None) -> None:
    """Before any work, make sure that its outputs can be written and will replace nothing.

    `overwrite` is None for a command that has no such flag.
    """
    if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
        remedy = "" if overwrite is None else ", or add --overwrite"
        raise InputError(f"{folder / taken[0]} exists. Choose another --out{remedy}.")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error


def write_outputs(idata: Result, folder: Path, fdr: float) -> None:
    """Write the fit first, since the rest can be made again from it."""
    save(idata, folder / "fit.nc")
    write_views(idata, folder, fdr)


def write_views(idata: Result, folder: Path, fdr: float) -> None:
    """Write the maps, and last of all the report."""
    write_maps(idata, folder / "maps", fdr)
    report(idata, folder / "report.html", fdr=fdr)


def write_predictions(prediction: xr.Dataset, domain: Domain, folder: Path) -> None:
    """A table by subject. Images go in `predicted/`, with a frame for each row of the table."""
    if "location" in prediction.dims:
        for name, values in prediction.data_vars.items():
            write_image(as_image(domain, values.values), folder / "predicted", str(name))
        frames = ("subject", range(prediction.sizes["subject"]))
        prediction = xr.Dataset({"frame": frames}, {"subject": prediction["subject"]})
    write_table(prediction.to_dataframe().reset_index(), folder / "predictions.tsv")
