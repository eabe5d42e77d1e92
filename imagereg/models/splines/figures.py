"""Pictures of one slice of a spline fit."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from imagereg.spatial.mesh import Mesh
from imagereg.spatial.slices import Slice


def draw_mesh(plane: Slice, mesh: Mesh, image: np.ndarray, title: str) -> Figure:
    """The triangles over a (location,) image."""
    figure, axis = plt.subplots(figsize=(5.6, 4.8), layout="constrained")
    figure.colorbar(_paint(axis, plane, image, cmap="gray"), shrink=0.8)
    axis.triplot(*mesh.vertices.T[::-1], mesh.triangles, color="tab:orange", linewidth=0.8)
    axis.set_title(title, parse_math=False, fontsize=11)
    return figure


def draw_panels(plane: Slice, maps: dict[str, np.ndarray], *, signs: bool = False) -> Figure:
    """(location,) maps by title, three to a row. `signs` are -1, 0 or 1, and need no scale."""
    columns = min(len(maps), 3)
    rows = -(-len(maps) // columns)
    figure = plt.figure(figsize=(3.3 * columns, 3.1 * rows), layout="constrained")
    for number, (title, values) in enumerate(maps.items()):
        axis = figure.add_subplot(rows, columns, number + 1)
        top = 1.3 if signs else np.abs(values[plane.locations]).max() or 1
        signed = signs or values.min() < 0
        colours = {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "viridis", "vmin": 0}
        painted = _paint(axis, plane, values, vmax=top, **colours)
        if not signs:
            figure.colorbar(painted, shrink=0.7)
        axis.set_title(title, parse_math=False, fontsize=10)
    return figure


def _paint(axis: Any, plane: Slice, values: np.ndarray, **colours: Any) -> Any:
    """The first coordinate runs down and the second across, as an array is shown."""
    axis.set(aspect="equal", facecolor="#c9d3dc")
    axis.invert_yaxis()
    if plane.mask is None or plane.affine is None:
        size = np.clip(20_000 / len(plane.points), 2, 60)
        return axis.scatter(*plane.points.T[::-1], size, values[plane.locations], **colours)
    image = np.full(plane.mask.shape, np.nan)
    image[plane.mask] = values[plane.locations]
    corners = np.indices((plane.mask.shape[0] + 1, plane.mask.shape[1] + 1)) - 0.5
    down, across = np.tensordot(plane.affine[:2, :2], corners, 1) + plane.affine[:2, 2:, None]
    return axis.pcolormesh(across, down, image, **colours)
