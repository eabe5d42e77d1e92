"""A domain as the `geometry` group of a result, and back."""

from typing import Any

import numpy as np
import xarray as xr

from imagereg.results.container import Result, group
from imagereg.spatial.domain import Domain


def geometry_group(domain: Domain) -> xr.Dataset:
    """`index` is each location's position in the flattened grid, or its vertex number."""
    variables: dict[str, Any] = {
        "index": ("location", domain.index),
        "position": (("location", "axis"), domain.coords),
        "space_shape": ("space_axis", np.array(domain.mask.shape)),
    }
    optional = {
        "affine": (("affine_row", "affine_column"), domain.affine),
        "vertices": (("vertex", "axis"), domain.vertices),
        "faces": (("face", "corner"), domain.faces),
    }
    variables |= {name: entry for name, entry in optional.items() if entry[1] is not None}
    return xr.Dataset(variables, attrs={"kind": domain.kind})


def domain_of(idata: Result) -> Domain:
    """The locations that a result covers."""
    geometry = group(idata, "geometry")
    mask = np.zeros(tuple(geometry["space_shape"].values), bool)
    mask.flat[geometry["index"].values] = True
    parts = {k: geometry[k].values for k in ("affine", "vertices", "faces") if k in geometry}
    return Domain(geometry.attrs["kind"], mask, **parts)
