"""Pictures of a volume: nilearn's slices and glass brain, and the strips of the slice viewer."""

import warnings
from functools import lru_cache
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from imagereg.data.images.overlays import sample_volume
from imagereg.results.images import as_volume
from imagereg.spatial.domain import Domain

_SLICES = 6


def draw_volume(
    figure: Figure,
    domain: Domain,
    values: np.ndarray,
    colours: Any,
    found: np.ndarray,
    glass: bool,
) -> None:
    """Axial slices through the strongest values, or three projections."""
    from nilearn import plotting

    image, low, high = (
        as_volume(domain, np.nan_to_num(values)),
        colours.norm.vmin,
        colours.norm.vmax or 1,
    )
    style = {
        "figure": figure,
        "axes": (0.01, 0, 0.89, 0.9),
        "cmap": colours.cmap,
        "vmin": low,
        "vmax": high,
    }
    style |= {"colorbar": False, "resampling_interpolation": "nearest", "threshold": 0.02 * high}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about empty slices
        if glass:
            display = plotting.plot_glass_brain(image, plot_abs=False, **style)
        else:
            template = _underlay(domain)
            background = as_volume(domain, np.ones(domain.size) if template is None else template)
            display = plotting.plot_img(
                image,
                _slice_heights(domain, values),
                display_mode="z",
                bg_img=background,
                bg_vmin=-0.5 if template is not None else -8,
                bg_vmax=1.1 if template is not None else 3,
                **style,
            )
        if found.any():
            display.add_contours(as_volume(domain, found), levels=[0.5], colors="k", linewidths=0.6)
    figure.colorbar(colours, figure.add_axes((0.915, 0.15, 0.012, 0.6)))


def slice_strips(
    domain: Domain, values: np.ndarray, colours: Any, found: np.ndarray
) -> list[dict[str, Any]]:
    """For each axis, all its slices stacked into one RGB picture, with their positions."""
    template = _underlay(domain)
    grey = np.full(domain.size, 0.92) if template is None else 0.35 + 0.6 * template
    strength = np.clip(np.abs(values) / (0.1 * (colours.norm.vmax or 1)), 0, 1)[:, None]
    rgb = strength * colours.to_rgba(values)[:, :3] + (1 - strength) * grey[:, None]
    channels = np.c_[rgb, found, np.abs(values)].T
    image = nib.Nifti1Image(np.moveaxis(domain.scatter(channels, -1), 0, -1), domain.grid_affine)
    image = nib.as_closest_canonical(image)
    volume, spacing = np.asarray(image.dataobj), image.header.get_zooms()[:3]
    peak = np.unravel_index(volume[..., 4].argmax(), volume.shape[:3])
    strips = []
    for axis in range(3):
        # Enlarged, so that an outline is thinner than a voxel.
        slices = (
            np.moveaxis(volume, axis, 0)
            .swapaxes(1, 2)[:, ::-1]
            .astype(np.float32)
            .repeat(3, 1)
            .repeat(3, 2)
        )
        inside = slices[..., 3] > 0
        picture = np.where(slices[..., :3] < 0, 1, slices[..., :3])
        picture[inside & ~ndimage.binary_erosion(inside, np.ones((1, 3, 3)))] = 0
        width, height = (volume.shape[k] * spacing[k] for k in range(3) if k != axis)
        strips.append(
            {
                "name": "xyz"[axis],
                "picture": (255 * picture).astype(np.uint8).reshape(-1, *picture.shape[2:]),
                "count": len(slices),
                "start": int(peak[axis]),
                "origin": float(image.affine[axis, 3]),
                "step": float(image.affine[axis, axis]),
                "aspect": float(width / height),
            }
        )
    return strips


def _slice_heights(domain: Domain, values: np.ndarray) -> list[float]:
    """In each of a few slabs of equal mass, the height that holds the most."""
    heights, level = np.unique(domain.coords[:, 2].round(), return_inverse=True)
    mass = np.bincount(level, np.nan_to_num(values) ** 2 + 1e-300)
    slab = ((np.cumsum(mass) - mass / 2) / mass.sum() * _SLICES).astype(int)
    return [float(heights[np.where(slab == k, mass, -1).argmax()]) for k in np.unique(slab)]


def _underlay(domain: Domain) -> np.ndarray | None:
    """The MNI template at each location, if the mask has the place and shape of an MNI brain."""
    if domain.affine is None:
        return None
    values, affine = _template()
    sampled = sample_volume(values, affine, domain.coords)
    covered = np.count_nonzero(sampled) * domain.spacing.prod()
    brain = np.count_nonzero(values) * abs(np.linalg.det(affine))
    return sampled / values.max() if np.mean(sampled > 0) > 0.9 and covered > 0.5 * brain else None


@lru_cache(maxsize=1)
def _template() -> tuple[np.ndarray, np.ndarray]:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template()
    return image.get_fdata(dtype=np.float32), image.affine
