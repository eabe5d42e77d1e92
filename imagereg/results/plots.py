"""Pictures of a map, on any domain."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import Figure

from imagereg.data.images.structures import side_of
from imagereg.results.container import Result
from imagereg.results.container import group as result_group
from imagereg.results.export import select_map
from imagereg.results.geometry import domain_of
from imagereg.results.maps import select_term
from imagereg.results.sets import has_sets
from imagereg.results.volumes import draw_volume, is_volume
from imagereg.runtime.messages import InputError, require_choice
from imagereg.spatial.domain import Domain

_PROBABILITIES = ("pip", "q_value", "p_value", "discoveries", "correlated")
_SPREADS = ("sd", "noise_sd")


class Layer(NamedTuple):
    """What is drawn: values over locations, their colours, and the locations to outline."""

    values: np.ndarray
    colours: Any  # a ScalarMappable
    found: np.ndarray


def plot_map(
    idata: Result,
    term: Any = None,
    stat: str = "mean",
    *,
    group: int | None = None,
    fdr: float | None = 0.05,
    view: str = "slices",
) -> Figure:
    """Draw one map. Signed values get diverging colours centred on zero.

    Args:
        idata: A result.
        term: A term's name, by default the first after the intercept. Or any array over the
            result's locations.
        stat: A variable of `maps(idata)`, "discoveries", or "credible_sets".
        group: The subgroup, for a model that has them.
        fdr: Outline the discoveries at this rate or, if there are none, the 95% credible sets.
            None draws no outline.
        view: For a volume, "slices" or "glass".

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> figure = ir.plot_map(idata, "exposure")
    """
    require_choice("view", view, ("slices", "glass"))
    domain, summary = domain_of(idata), result_group(idata, "maps")
    layer, named = map_layer(idata, term, stat, group, fdr), term is None or isinstance(term, str)
    spread = np.array(domain.mask.shape) > 1
    axes = spread.sum() if domain.kind == "grid" else domain.coords.shape[1]
    volume = is_volume(domain)
    if view == "glass" and not volume:
        raise InputError(f'view="glass" is for a volume, and this result is on {domain}.')

    wide = axes != 2 or domain.kind == "surface"
    figure = plt.figure(
        figsize=(10, 3.4) if wide else (5.6, 4.6), layout=None if volume else "constrained"
    )
    if volume:
        draw_volume(figure, domain, *layer, glass=view == "glass")
    elif axes <= 1:
        bounds = ("lower", "upper") if named and stat == "mean" else ()
        band = [select_map(idata, term, bound, group, 0.05) for bound in bounds]
        _draw_profile(figure, domain, layer, band)
    else:
        draw = {"grid": _draw_image, "points": _draw_points, "surface": _draw_surface}[domain.kind]
        draw(figure, domain, layer)
        figure.colorbar(layer.colours, ax=figure.axes, shrink=0.8)
    if stat == "credible_sets" and (volume or axes > 1):
        figure.axes[-1].set_yticks(np.arange(1, layer.values.max() + 1))
        figure.axes[-1].minorticks_off()
    if named:
        subgroup = "" if group is None else f", group {group}"
        title = f"{select_term(summary, term)}{subgroup}: {stat}"
        if layer.found.any():
            found = select_map(idata, term, "discoveries", group, fdr or 0.05).sum()
            marked = f"{found:,.0f} discoveries at FDR {fdr:g}" if found else "95% credible sets"
            title += f" (marked: {marked})"
        figure.suptitle(title, parse_math=False, fontsize=11)
    return figure


def map_layer(idata: Result, term: Any, stat: str, group: int | None, fdr: float | None) -> Layer:
    """A map with its colour scale, and its discoveries or else its credible sets."""
    values = select_map(idata, term, stat, group, fdr or 0.05)
    found = np.zeros(len(values), bool)
    if stat == "credible_sets":
        return Layer(values, _set_colours(int(values.max())), found)
    if fdr and "q_value" in result_group(idata, "maps") and (term is None or isinstance(term, str)):
        found = select_map(idata, term, "discoveries", group, fdr) > 0
        if not found.any() and has_sets(idata):
            found = select_map(idata, term, "credible_sets", group, fdr) > 0
    largest = 1.0 if stat in _PROBABILITIES else float(np.nanmax(np.abs(values))) or 1.0
    if stat in _PROBABILITIES + _SPREADS:
        return Layer(values, ScalarMappable(Normalize(0, largest), "viridis"), found)
    return Layer(values, ScalarMappable(Normalize(-largest, largest), "RdBu_r"), found)


def _set_colours(number: int) -> ScalarMappable:
    """White for no set, and a colour for each."""
    palette = ListedColormap(["white", *(f"C{k}" for k in range(number))])
    return ScalarMappable(BoundaryNorm(np.arange(number + 2) - 0.5, number + 1), palette)


def _draw_profile(figure: Figure, domain: Domain, layer: Layer, band: list[np.ndarray]) -> None:
    along = domain.coords[:, np.ptp(domain.coords, axis=0).argmax()]
    order = np.argsort(along)
    gaps: Any = (
        np.flatnonzero(np.diff(domain.index[order]) ** 2 > 1) + 1 if domain.kind == "grid" else []
    )
    position, values, *bounds = (
        np.insert(a[order], gaps, np.nan) for a in (along, layer.values, *band)
    )
    axis = figure.subplots()
    axis.axhline(0, color="0.6", linewidth=0.8)
    if bounds:
        axis.fill_between(
            position, bounds[0], bounds[1], alpha=0.25, linewidth=0, label="95% interval"
        )
        axis.legend(frameon=False)
    axis.plot(position, values)
    axis.plot(along[layer.found], layer.values[layer.found], "k.", markersize=4)
    if domain.names and domain.kind == "grid":
        ticks = np.unique(np.linspace(0, domain.size - 1, 8).round().astype(int))
        labels = [domain.names[k] for k in domain.index[ticks]]
        axis.set_xticks(along[ticks], labels, parse_math=False, rotation=20, ha="right")
    else:
        axis.set_xlabel("position")


def _draw_image(figure: Figure, domain: Domain, layer: Layer) -> None:
    image = np.squeeze(domain.scatter(layer.values))
    found = np.pad(np.squeeze(domain.scatter(layer.found, False)), 1)
    rows, columns = domain.spacing[np.array(domain.mask.shape) > 1]
    axis, colours = figure.subplots(subplot_kw={"facecolor": "0.8"}), layer.colours
    axis.imshow(image, colours.cmap, colours.norm, aspect=rows / columns, interpolation="nearest")
    # The outline is the edges between a pixel that was found and one that was not.
    row, column = np.nonzero(np.diff(found, axis=0)[:, 1:-1])
    axis.hlines(row - 0.5, column - 0.5, column + 0.5, colors="k", linewidths=0.8)
    row, column = np.nonzero(np.diff(found, axis=1)[1:-1])
    axis.vlines(column - 0.5, row - 0.5, row + 0.5, colors="k", linewidths=0.8)


def _draw_points(figure: Figure, domain: Domain, layer: Layer) -> None:
    planes = [(0, 1)] if domain.coords.shape[1] == 2 else [(1, 2), (0, 2), (0, 1)]
    # The largest values go on top, as in a glass brain.
    order = np.argsort(np.abs(layer.values))
    colours = layer.colours.to_rgba(layer.values[order])
    edges = np.where(layer.found[order], "k", "none")
    for axis, plane in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        size = np.clip(20_000 / domain.size, 2, 60)
        axis.scatter(
            *domain.coords[order][:, plane].T, s=size, c=colours, edgecolors=edges, linewidths=0.7
        )
        axis.set(aspect="equal", xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]], facecolor="0.8")


def _draw_surface(figure: Figure, domain: Domain, layer: Layer) -> None:
    assert domain.vertices is not None and domain.faces is not None
    vertices = np.pad(domain.vertices, ((0, 0), (0, 3 - domain.vertices.shape[1])))
    corners = vertices[domain.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    at_corners = domain.scatter(layer.values)[domain.faces]
    numbered = isinstance(layer.colours.norm, BoundaryNorm)
    values = at_corners.max(axis=1) if numbered else at_corners.mean(axis=1)
    colours = np.where(np.isnan(values)[:, None], 0.6, layer.colours.to_rgba(values)[:, :3])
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
    for axis, (title, turn, shown) in zip(figure.subplots(1, 4), views, strict=True):
        picked = np.abs(turn) - 1
        turned = corners[shown][..., picked] * np.sign(turn)
        order = np.argsort(turned[..., 2].mean(axis=1))
        shaded = (colours * (0.55 + 0.45 * np.abs(normals[:, picked[2:]])))[shown][order]
        axis.add_collection(
            PolyCollection(
                turned[order, :, :2], facecolors=shaded, edgecolors=shaded, linewidths=0.3
            )
        )
        axis.autoscale()
        axis.set(aspect="equal", title=title)
        axis.set_axis_off()
