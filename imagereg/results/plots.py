"""Pictures of a map, on any domain."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from imagereg.data.images.structures import side_of
from imagereg.results import canvas as drawing
from imagereg.results.canvas import Canvas
from imagereg.results.container import Result
from imagereg.results.geometry import domain_of
from imagereg.results.layers import Layer, map_layer
from imagereg.results.line_plots import draw_lines, is_lines
from imagereg.results.maps import select_term
from imagereg.results.volumes import VIEWS, draw_volume, is_volume, strongest
from imagereg.runtime.messages import InputError, require_choice
from imagereg.spatial.domain import Domain

# More shapes than this become pixels in a PDF, which would otherwise be slow to open.
_MOST_DRAWN = 2000


def plot_map(
    idata: Result,
    term: Any = None,
    stat: str = "mean",
    *,
    group: int | None = None,
    fdr: float | None = 0.05,
    view: str = "slices",
    threshold: float | None = None,
    cuts: Any = None,
    vmax: float | None = None,
    cmap: Any = None,
    axes: Axes | None = None,
    fade: bool = True,
    outline: Any = None,
    standardised: bool = False,
) -> Figure:
    """Draw one map: every estimate, with the uncertain ones faded and the discoveries outlined.

    Signed values get diverging colours centred on zero, and profiles a panel for each line. A new
    figure keeps its text as text when it is saved as PDF or SVG.

    Args:
        idata: A result.
        term: A term's name, by default the first after the intercept. Or any array over the
            result's locations.
        stat: A variable of `maps(idata)`, "discoveries", or "credible_sets".
        group: The subgroup, for a model that has them.
        fdr: Outline the discoveries at this rate or, if there are none, the 95% credible sets.
            None draws no outline.
        view: For a volume, axial "slices", "coronal" or "sagittal" ones, "ortho" for one of each,
            or "glass". Without a threshold, that projects only the strongest values.
        threshold: Values no larger than this in size are not drawn.
        cuts: A number of slices, which go where the effect is, or their places in mm. For
            "ortho", one point.
        vmax: The end of the colour scale.
        cmap: A Matplotlib colour map, or its name.
        axes: The Matplotlib axes to draw in. By default, a new figure.
        fade: Whether a mean is the fainter the more it falls short of three sds.
        outline: Booleans to outline in place of those of `fdr`, such as familywise `discoveries`.
        standardised: As for `maps`.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> figure = ir.plot_map(idata, "exposure", threshold=0.1, vmax=1)
    """
    domain, canvas, named = domain_of(idata), Canvas(axes), term is None or isinstance(term, str)
    check_view(domain, view, cuts)
    layer = map_layer(idata, term, stat, group, fdr, outline, standardised)
    is_line = is_lines(domain)
    legend = [f"marked: {layer.marked}"] * bool(layer.marked)

    def beside(name: str) -> np.ndarray:
        return map_layer(idata, term, name, group, None, None, standardised).values

    if fade and named and stat == "mean" and not is_line:
        layer, legend = layer.faded(beside("sd")), [*legend, "faded: uncertain"]
    layer = layer.styled(threshold, vmax, cmap)
    if view == "glass" and threshold is None and not layer.is_numbered:
        layer, legend = strongest(layer), ["the strongest values", *legend]
    if is_line:
        band = [beside(end) for end in ("lower", "upper") if named and stat == "mean"]
        draw_lines(canvas, domain, layer, band, vmax)
        legend += ["shaded: 95% interval"] * bool(band and domain.kind == "profiles")
    else:
        if is_volume(domain):
            draw_volume(canvas, domain, layer, view, cuts)
        else:
            draw = {"grid": _draw_image, "points": _draw_points, "surface": _draw_surface}
            draw[domain.kind](canvas, domain, layer)
        bar = canvas.colour_bar(layer.colours)
        bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=layer.is_numbered, min_n_ticks=1)
        bar.minorticks_off()
        if layer.is_numbered:
            bar.ax.set_ylim(bottom=0.5 * bool(layer.values.any()))
    if named:
        subgroup = "" if group is None else f", group {group}"
        name = f"{select_term(idata, term)}{subgroup}: "
        name += "standardised " * standardised + stat
        canvas.title(name, f" ({'; '.join(legend)})" * bool(legend))
    return canvas.figure


def check_view(domain: Domain, view: str, cuts: Any) -> None:
    """Refuse what only a volume has."""
    require_choice("view", view, VIEWS)
    if not is_volume(domain) and (view != "slices" or cuts is not None):
        what = "cuts" if view == "slices" else f'view="{view}"'
        raise InputError(f"{what} is for a volume, and this result is on {domain}.")


def _draw_image(canvas: Canvas, domain: Domain, layer: Layer) -> None:
    image, found = np.squeeze(domain.scatter(layer.values)), domain.scatter(layer.found, False)
    rows, columns = domain.spacing[np.array(domain.mask.shape) > 1]
    axis, colours = canvas.single(5.6, 4.8), layer.colours
    style: Any = {"aspect": rows / columns, "interpolation": "nearest"}
    opacity = np.squeeze(domain.scatter(layer.opacity, 0.0))
    axis.imshow(image, colours.cmap, colours.norm, alpha=opacity, **style)
    axis.imshow(np.where(np.squeeze(domain.mask), np.nan, 0.8), "gray", vmin=0, vmax=1, **style)
    drawing.outline(axis, np.squeeze(found), np.array([0, image.shape[1], 0, len(image)]) - 0.5)


def _draw_points(canvas: Canvas, domain: Domain, layer: Layer) -> None:
    planes = [(0, 1)] if domain.coords.shape[1] == 2 else [(1, 2), (0, 2), (0, 1)]
    # The largest values go on top, as in a glass brain.
    order = np.argsort(np.nan_to_num(np.abs(layer.values)) * layer.opacity)
    edges, spans = np.where(layer.found[order], "k", "0.8"), np.ptp(domain.coords, axis=0)
    panels = canvas.row([spans[[*plane]] + 0.1 * spans.max() for plane in planes])
    for axis, plane in zip(panels, planes, strict=True):
        size = (
            np.clip(20_000 / domain.size, 2, 60)
            * min(axis.bbox.height / axis.figure.dpi / 2.5, 1) ** 2
        )
        axis.scatter(
            domain.coords[order, plane[0]],
            domain.coords[order, plane[1]],
            s=size,
            c=layer.over(1)[order],
            edgecolors=edges.tolist(),
            linewidths=min(size / 40, 0.7),
            rasterized=domain.size > _MOST_DRAWN,
            clip_on=False,
        )
        axis.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
        axis.set_xlabel(f"{'xyz'[plane[0]]} across, {'xyz'[plane[1]]} up", fontsize="small")


def _draw_surface(canvas: Canvas, domain: Domain, layer: Layer) -> None:
    assert domain.vertices is not None and domain.faces is not None
    vertices = np.pad(domain.vertices, ((0, 0), (0, 3 - domain.vertices.shape[1])))
    corners = vertices[domain.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    colours = domain.scatter(layer.over(0.95).T, 0.6).T[domain.faces].mean(axis=1)
    found = domain.scatter(layer.found, False)[domain.faces].sum(axis=1)
    colours[(found == 1) | (found == 2)] *= 0.15
    # For each view, the axes that point right, up and at the viewer, counted from 1 and signed.
    turns = {"left": (-2, 3, -1), "right": (2, 3, 1), "above": (1, 2, 3), "below": (-1, 2, -3)}
    views: list[Any] = [(f"from {name}", turn, slice(None)) for name, turn in turns.items()]
    sides = {side_of(name).lower(): block for name, block in domain.blocks}
    if sides.keys() == {"left", "right"}:
        # Each hemisphere alone, or the one would hide the other's medial face.
        own = {
            side: (domain.faces[:, 0] >= b.start) & (domain.faces[:, 0] < b.stop)
            for side, b in sides.items()
        }
        views = [
            (f"{side}, {'lateral' if side == seen else 'medial'}", turns[seen], own[side])
            for side in ("left", "right")
            for seen in ("left", "right")
        ]
    seen_as = [corners[shown][..., np.abs(turn) - 1] * np.sign(turn) for _, turn, shown in views]
    panels = canvas.row([np.ptp(turned[..., :2], axis=(0, 1)) for turned in seen_as])
    for axis, turned, (title, turn, shown) in zip(panels, seen_as, views, strict=True):
        order = np.argsort(turned[..., 2].mean(axis=1))
        shaded = (colours * (0.55 + 0.45 * np.abs(normals[:, [abs(turn[2]) - 1]])))[shown][order]
        faces = PolyCollection(
            turned[order, :, :2], facecolors=shaded, edgecolors=shaded, linewidths=0.3
        )
        axis.add_collection(faces).set_rasterized(len(order) > _MOST_DRAWN)
        axis.margins(0.01)
        axis.autoscale()
        axis.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
        canvas.label(axis, title)
