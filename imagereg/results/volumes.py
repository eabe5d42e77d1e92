"""Pictures of a volume, by nilearn: slices, a glass brain, and the report's viewer."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from imagereg.data.images.overlays import sample_volume
from imagereg.results.images import as_volume
from imagereg.spatial.domain import Domain

_SLICES = 6
# Values below this share of the largest are left clear, so that the anatomy shows.
_FAINT = 0.02


def is_volume(domain: Domain) -> bool:
    """Whether a domain is a grid that extends along three axes."""
    return domain.mask.ndim == 3 and min(domain.mask.shape) > 1


def draw_volume(
    figure: Figure, domain: Domain, values: np.ndarray, colours: Any, found: np.ndarray, glass: bool
) -> None:
    """Axial slices through the strongest values, or three projections."""
    from nilearn import plotting

    image = as_volume(domain, np.nan_to_num(values))
    style = _style(colours) | {"figure": figure, "axes": (0.01, 0, 0.89, 0.9), "colorbar": False}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about empty slices
        if glass:
            display = plotting.plot_glass_brain(image, plot_abs=False, **style)
        else:
            style |= {
                "bg_img": as_volume(domain, _underlay(domain)),
                "bg_vmin": -0.5,
                "bg_vmax": 1.1,
            }
            display = plotting.plot_img(image, _heights(domain, values), display_mode="z", **style)
        if found.any():
            display.add_contours(as_volume(domain, found), levels=[0.5], colors="k", linewidths=0.6)
    figure.colorbar(colours, figure.add_axes((0.915, 0.15, 0.012, 0.6)))


def slice_viewer(domain: Domain, values: np.ndarray, colours: Any) -> str:
    """A page of three linked slices, which opens at the peak and needs no network."""
    from nilearn import plotting

    values = np.nan_to_num(values)
    peak, grey = np.abs(values).argmax(), _underlay(domain)
    # The underlay's largest value is drawn white, so it goes where the map hides it.
    grey[peak] = 1
    image, underlay = as_volume(domain, values), as_volume(domain, grey)
    # The cross is a voxel thick, and would hide the very voxel that it marks.
    style = _style(colours) | {"black_bg": False, "dim": 0, "draw_cross": False}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        page = plotting.view_img(image, underlay, tuple(domain.coords[peak]), **style).html
    return "<!doctype html><body>" + page.partition("<body>")[2]  # its head links to an icon


def _style(colours: Any) -> dict[str, Any]:
    high = colours.norm.vmax or 1
    scale = {"cmap": colours.cmap, "vmin": colours.norm.vmin, "vmax": high}
    return scale | {"threshold": _FAINT * high, "resampling_interpolation": "nearest"}


def _heights(domain: Domain, values: np.ndarray) -> list[float]:
    """In each of a few slabs of equal mass, the height that holds the most."""
    heights, level = np.unique(domain.coords[:, 2].round(), return_inverse=True)
    mass = np.bincount(level, np.nan_to_num(values) ** 2 + 1e-300)
    slab = ((np.cumsum(mass) - mass / 2) / mass.sum() * _SLICES).astype(int)
    return [float(heights[np.where(slab == k, mass, -1).argmax()]) for k in np.unique(slab)]


def _underlay(domain: Domain) -> np.ndarray:
    """The MNI template if the mask has the place and shape of an MNI brain, or else plain grey."""
    if domain.affine is not None:
        values, affine = _template()
        sampled = sample_volume(values, affine, domain.coords)
        covered = np.count_nonzero(sampled) * domain.spacing.prod()
        brain = np.count_nonzero(values) * abs(np.linalg.det(affine))
        if np.mean(sampled > 0) > 0.9 and covered > 0.5 * brain:
            return sampled / values.max()
    return np.full(domain.size, 0.8)


@lru_cache(maxsize=1)
def _template() -> tuple[np.ndarray, np.ndarray]:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template()
    return image.get_fdata(dtype=np.float32), image.affine
