"""The spline models' own figures and tables."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from imagereg.results.container import Result, group
from imagereg.results.plots import plot_map
from imagereg.results.prediction import training_design
from imagereg.spatial.mesh import Mesh
from imagereg.spatial.slices import Slice

_MOST_MAPS = 9


def figures_and_tables(
    idata: Result, plane: Slice, mesh: Mesh, signs: xr.DataArray, penalised: bool
) -> dict[str, Figure | pd.DataFrame]:
    """The report's, for one slice and its mesh. `signs` is the significance map."""
    fit = group(idata, "spline")
    terms = [str(term) for term in fit["term"].values]
    table = {
        "term": terms,
        "locations above zero": (signs.values > 0).sum(axis=1),
        "locations below zero": (signs.values < 0).sum(axis=1),
    }
    if penalised:
        name = "median penalty" if fit.sizes["slice"] > 1 else "penalty"
        table[name] = fit["penalty"].median("slice").values
    shown: dict[str, Figure | pd.DataFrame] = {}
    if plane.is_plane:
        caption = f"The mesh, over the fitted mean image{_where(idata, plane)}"
        shown[caption] = plot_mesh(idata, plane, mesh)
    shown["The 95% corridor"] = pd.DataFrame(table)
    for term, own in zip(terms[:_MOST_MAPS], signs.values, strict=False):
        if own.any():
            caption = f"{term}, marked where its 95% corridor leaves out zero"
            shown[caption] = plot_map(idata, term, outline=own != 0)
    for k, value in enumerate(fit["eigenvalue"].values[:2]):
        caption = f"The subject effects' eigenfunction {k + 1}, of variance {value:.3g}"
        shown[caption] = plot_map(idata, fit["eigenfunction"].values[k])
    noise_sd = group(idata, "maps")["noise_sd"].values
    return shown | {"The noise's sd": plot_map(idata, noise_sd, "sd")}


def plot_mesh(idata: Result, plane: Slice, mesh: Mesh) -> Figure:
    """The triangles over the fitted mean image. Off the plane, their vertices are marked on it."""
    image = training_design(idata).mean(axis=0) @ group(idata, "spline")["coef"].values
    if not plane.is_plane:
        nearest = KDTree(plane.points).query(mesh.vertices)[1]
        return plot_map(idata, image, outline=np.isin(plane.locations, nearest))
    figure, axis = plt.subplots(figsize=(5.6, 4.8), layout="constrained")
    figure.colorbar(_paint(axis, plane, image), shrink=0.8)
    axis.triplot(*mesh.vertices.T[::-1], mesh.triangles, color="tab:orange", linewidth=0.8)
    axis.set_title(f"{len(mesh.triangles):,} triangles{_where(idata, plane)}", fontsize=11)
    return figure


def _paint(axis: Any, plane: Slice, values: np.ndarray) -> Any:
    """The first coordinate runs down and the second across, as an array is shown."""
    axis.set(aspect="equal", facecolor="#c9d3dc")
    axis.invert_yaxis()
    if plane.mask is None or plane.affine is None:
        size = np.clip(20_000 / len(plane.points), 2, 60)
        return axis.scatter(*plane.points.T[::-1], size, values[plane.locations], cmap="gray")
    image = np.full(plane.mask.shape, np.nan)
    image[plane.mask] = values[plane.locations]
    corners = np.indices((plane.mask.shape[0] + 1, plane.mask.shape[1] + 1)) - 0.5
    down, across = np.tensordot(plane.affine[:2, :2], corners, 1) + plane.affine[:2, 2:, None]
    return axis.pcolormesh(across, down, image, cmap="gray")


def _where(idata: Result, plane: Slice) -> str:
    return f", in slice {plane.number}" if group(idata, "spline").sizes["slice"] > 1 else ""
