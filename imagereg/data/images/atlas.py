"""An atlas's labels at the locations of a domain."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from imagereg.data.images.formats import ImageSource, is_file_or_image, source_of
from imagereg.data.images.frames import Frame, joined
from imagereg.data.images.names import is_background, names_by_label
from imagereg.data.images.overlays import cifti_volume, lay_over, read_overlay, sample_volume
from imagereg.data.images.structures import side_of
from imagereg.runtime.messages import InputError, Notes, warn
from imagereg.spatial.domain import Domain

# A voxel of a probabilistic atlas is in no region below this share of the largest probability.
_LEAST_PROBABILITY = 0.25
# In one space, the atlas holds this share of the data, or the data this share of the atlas.
_LEAST_OVERLAP = 0.5
_SPACES = {3: "Talairach", 4: "MNI"}  # by NIfTI's codes
_REGISTER = "Register the atlas to the images, or use one that is in their space."


class Atlas(NamedTuple):
    """A frame of whole numbers, the names of its labels, and its own name for messages."""

    frame: Frame
    names: Mapping[int, str]
    label: str


def atlas_labels(atlas: Any, domain: Domain) -> np.ndarray:
    """A whole number for each location, which is 0 outside every region.

    `atlas` is a file, a nibabel image, one for each hemisphere, or an array over the domain's
    locations or its whole space. A volume is read at the voxel nearest to each location.
    """
    frame, _, label = read_atlas(atlas)
    if frame.axis is not None and frame.names is None and domain.kind == "grid":
        frame = cifti_volume(frame)
    values, is_grid = frame.values, domain.kind == "grid"
    placed = domain.affine is not None or not is_grid
    is_overlay = frame.on_vertices or (
        not is_grid and values.size == domain.mask.size and 1 in values.shape
    )
    from_file = frame.parts or frame.axis is not None or is_overlay
    if frame.names is not None or (from_file and not is_grid):
        labels = lay_over(frame, domain, label)[domain.index]
    elif frame.affine is not None and values.ndim == 3 and placed and values.shape[1:] != (1, 1):
        labels = sample_volume(values, frame.affine, _millimetres(domain))
        _check_space(frame, domain, labels != 0, label)
    elif values.shape == domain.mask.shape or values.squeeze().shape == (domain.mask.size,):
        labels = values.ravel()[domain.index]
    elif values.shape == (domain.size,):
        labels = values
    else:
        raise InputError(f"{label} has shape {values.shape}, which does not fit {domain}.")
    labels = np.nan_to_num(labels).astype(int)
    if not labels.any():
        raise InputError(f"{label} labels none of the locations of {domain}. Check its space.")
    return labels


def read_atlas(atlas: Any, names: Any = None) -> Atlas:
    """Read an atlas, with the regions' `names` if given and else those that it holds."""
    if isinstance(atlas, Atlas):
        return atlas
    atlas = atlas[0] if isinstance(atlas, list) and len(atlas) == 1 else atlas
    source = source_of(atlas) if is_file_or_image(atlas) else None
    if source and len(getattr(source.open(), "shape", ())) == 4 and source.count_frames() > 1:
        frame, label = _likeliest(source), f"The atlas {source}"
    else:
        frame, label = read_overlay(atlas, "The atlas")
    for doubt in frame.doubts:
        warn(f"In t{label[1:]}, {doubt}.")
    parts = [_whole(part, label) for part in frame.pieces]
    frame = joined(_told_apart(parts) if len(parts) > 1 else parts, frame)
    legend = {k: name for part in frame.pieces for k, name in (part.legend or {}).items()}
    if not (present := labels_in(frame)):
        raise InputError(f"{label} labels none of the locations: it is 0 everywhere.")
    if names is not None:
        legend |= dict(names_by_label(names, present))
    return Atlas(frame, legend, label)


def optional_atlas(atlas: Any, names: Any) -> Atlas | None:
    """`read_atlas`, where there may be none."""
    if atlas is None and names is not None:
        raise InputError("names are those of an atlas's regions. Give the atlas too.")
    return None if atlas is None else read_atlas(atlas, names)


def labels_in(frame: Frame) -> list[int]:
    """The labels that an atlas uses, in rising order and without 0."""
    values = np.unique(np.concatenate([part.values.ravel() for part in frame.pieces]))
    return values[values != 0].tolist()


def _whole(frame: Frame, label: str) -> Frame:
    values = frame.values.astype(float)
    legend = dict(frame.legend or {})
    # An annotation counts its regions from 0, and marks vertices in none of them otherwise.
    if frame.counts_from_zero and not is_background(legend.get(0, "")) and (values == 0).any():
        own = max(legend) + 1
        values[values == 0], legend[own] = own, legend.pop(0)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    slack = max(frame.slack, 1e-3)
    if (np.abs(values - values.round()) > slack).any():
        is_chance = values.min() >= -slack and values.max() <= 1 + slack
        cause = (
            "probabilities. Threshold it" if is_chance else "others. Resample it by nearest voxel"
        )
        raise InputError(f"{label} must hold whole-number labels, and it holds {cause}.")
    return frame._replace(values=values.round().astype(int), legend=legend)


def _told_apart(parts: list[Frame]) -> list[Frame]:
    """Where two hemispheres use the same labels, number the second after the first."""
    shared = set(labels_in(parts[0])) & set(labels_in(parts[1]))
    offset = max([*labels_in(parts[0]), *(parts[0].legend or ())], default=0) if shared else 0
    legends = [dict(part.legend or {}) for part in parts]
    used = [
        {legend.get(k, str(k)) for k in labels_in(part)}
        for part, legend in zip(parts, legends, strict=True)
    ]
    renamed = []
    for number, (part, legend) in enumerate(zip(parts, legends, strict=True)):
        side = side_of(part.structure)
        prefix = f"{side[:1].lower()}h_" if side and used[0] & used[1] else ""
        shift = offset * number
        names = {k + shift: prefix + legend.get(k, str(k)) for k in labels_in(part)}
        renamed.append(
            part._replace(values=(part.values + shift) * (part.values != 0), legend=names)
        )
    return renamed


def _likeliest(source: ImageSource) -> Frame:
    """Labels from an atlas with a map of probabilities for each region."""
    first = ImageSource(source.image, 0).read()
    best, labels = np.zeros(first.values.shape), np.zeros(first.values.shape, int)
    for number in range(source.count_frames()):
        chance = np.nan_to_num(ImageSource(source.image, number).read().values)
        labels[chance > best] = number + 1
        best = np.maximum(best, chance)
    Notes().say(
        f"{source} has a map for each region: gave each voxel to the likeliest, counted from 1, "
        f"if it reaches {_LEAST_PROBABILITY * best.max():.3g}."
    )
    return first._replace(values=labels * (best >= _LEAST_PROBABILITY * best.max()), step=0.0)


def _check_space(frame: Frame, domain: Domain, labelled: np.ndarray, label: str) -> None:
    """Refuse a volume that misses the data, and warn of one that seems to be in another space."""
    spaces = [_SPACES.get(code or 0) for code in (frame.space_code, domain.space_code)]
    if all(spaces) and spaces[0] != spaces[1]:
        warn(f"{label} says it is in {spaces[0]} space, and the images in {spaces[1]}. {_REGISTER}")
    if labelled.mean() >= _LEAST_OVERLAP:
        return
    # An atlas of a few small regions labels little of the data, but lies within it.
    places = apply_affine(frame.affine, np.argwhere(frame.values))
    within = 1.0
    if domain.mask.ndim == 3:
        within = sample_volume(domain.mask, domain.grid_affine, places).mean()
    if labelled.any() and within >= _LEAST_OVERLAP:
        return
    own, data = (
        ", ".join(f"{k} {v.min():.0f} to {v.max():.0f}" for k, v in zip("xyz", at.T, strict=True))
        for at in (places, _millimetres(domain))
    )
    share = f"only {labelled.mean():.0%}" if labelled.any() else "none"
    message = (
        f"{label} labels {share} of the locations of {domain}, so it seems to be in another space. "
        f"In mm it spans {own}, and the data {data}. {_REGISTER}"
    )
    if not labelled.any():
        raise InputError(message)
    warn(message)


def _millimetres(domain: Domain) -> np.ndarray:
    points = np.argwhere(domain.mask) if domain.kind == "grid" else domain.coords
    return apply_affine(domain.grid_affine, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
