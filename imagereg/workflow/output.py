"""The folder that a fit leaves: `fit.nc`, `report.html` and `maps/`."""

import tempfile
from pathlib import Path

from imagereg.messages import InputError
from imagereg.models.dispatch import report
from imagereg.results.container import Result
from imagereg.results.export import write_maps
from imagereg.results.store import save

OUTPUTS = ("fit.nc", "report.html", "maps")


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
