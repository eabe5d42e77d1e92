"""Gaussian smoothing within a domain's mask, or along its mesh."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from imagereg.spatial.domain import Domain
from imagereg.spatial.surface import finite_elements, triangles_inside

_FWHM_IN_SDS = np.sqrt(8 * np.log(2))
_REACH_IN_SDS = 4  # as in scipy.ndimage
# Any number of implicit steps gives the right variance. This many also give a Gaussian's shape.
_DIFFUSION_STEPS = 32

_Blur = Callable[[np.ndarray], np.ndarray]


def smooth(
    images: np.ndarray, domain: Domain, fwhm: float, faces: np.ndarray | None = None
) -> None:
    """Smooth (subject, location) images in place, by a kernel `fwhm` wide at half its height.

    Each value becomes K(y·m) / K(m), where m marks the finite values in the mask. So nothing
    leaks in from outside, a constant image stays as it is, and gaps stay gaps. `faces` joins
    those of a domain's points that lie on a mesh.
    """
    sd, faces = fwhm / _FWHM_IN_SDS, domain.faces if faces is None else faces
    blur = _on_grid(domain, sd) if domain.kind == "grid" else _on_vertices(domain, faces, sd)
    whole = blur(np.ones(domain.size))
    for image in images:
        known = np.isfinite(image)
        weight = whole if known.all() else blur(known.astype(float))
        image[known] = blur(np.where(known, image, 0).astype(float))[known] / weight[known]


def _on_grid(domain: Domain, sd: float) -> _Blur:
    mask = domain.mask[ndimage.find_objects(domain.mask.astype(np.int8))[0]]

    def blur(values: np.ndarray) -> np.ndarray:
        box = np.zeros(mask.shape)
        box[mask] = values
        sds = sd / domain.spacing
        return ndimage.gaussian_filter(box, sds, mode="constant", truncate=_REACH_IN_SDS)[mask]

    return blur


def _on_vertices(domain: Domain, faces: np.ndarray | None, sd: float) -> _Blur:
    faces = np.empty((0, 3), int) if faces is None else faces
    loose = np.flatnonzero(~np.isin(domain.index, faces))
    kernel = _gaussian_kernel(domain.coords[loose], sd)
    stiffness, area = finite_elements(domain.coords, triangles_inside(domain, faces))
    # Obtuse triangles give a few negative weights, under which a value could overshoot.
    stiffness = csgraph.laplacian((-stiffness).maximum(0))
    # Heat that has spread for a time t has variance 2t along each axis.
    step = splu((sparse.diags_array(area) + sd**2 / 2 / _DIFFUSION_STEPS * stiffness).tocsc())

    def blur(values: np.ndarray) -> np.ndarray:
        for _ in range(_DIFFUSION_STEPS if len(faces) else 0):
            values = step.solve(area * values)
        values = values.copy()
        values[loose] = kernel @ values[loose]
        return values

    return blur


def _gaussian_kernel(points: np.ndarray, sd: float) -> sparse.csr_array:
    tree = KDTree(points)
    near = tree.sparse_distance_matrix(tree, _REACH_IN_SDS * sd, output_type="ndarray")
    weights = np.exp(-0.5 * (near["v"] / sd) ** 2)
    return sparse.csr_array((weights, (near["i"], near["j"])), shape=(len(points),) * 2)
