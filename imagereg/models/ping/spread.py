"""The covariance of the guide's components, as a linear map of standard normals.

Given the rest, a component's white noise has the precision I + LᵀΛL, where L is the prior's root
and Λ the data's information. That is large only at low frequencies, and only where the other
components are large. So the guide's variance has to depend on both frequency and place.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from imagereg.spatial.matern import Box, Mesh, Space, cosine_transform

_KNOTS = 8
_MOST_BANDS = 5
# The highest frequency of each band over that of the one before.
_NARROWING = 0.6


class Widths(NamedTuple):
    """A component's parameters, all as logarithms."""

    information: Array  # at each knot of the frequencies, or at each site
    scales: tuple[Array, ...]  # for each band, at each of its places


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Banded:
    """For a spectral prior: a scale at each place of each band, and then one at each frequency.

    A band is all frequencies below a limit. An orthogonal transform takes it to as many evenly
    spread places, so the map's determinant is the product of the scales.
    """

    ramps: Any  # (knot, rank): interpolates in the logarithm of the frequency
    rotations: tuple[Any, ...]  # on a mesh, each band's (place, mode) transform
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @property
    def rank(self) -> int:
        return self.ramps.shape[1]

    def first(self, information: Array) -> Widths:
        scales = tuple(jnp.zeros(math.prod(shape)) for shape in self.shapes)
        return Widths(jnp.full(len(self.ramps), jnp.log(information)), scales)

    def apply(
        self, space: Space, root: Array, widths: Widths, normals: Float[Array, " rank"]
    ) -> tuple[Array, Array]:
        """The deviation of the white noise from its mean, and the map's log-determinant."""
        values = self._transform(0, jnp.exp(widths.scales[0]) * normals)
        for band in range(1, len(self.shapes)):
            values = self._scale(band, values, widths.scales[band])
        stiffness = space.stiffness(root, jnp.exp(widths.information @ self.ramps))
        deviation, log_stiffness = space.loosen(stiffness, values)
        return deviation, sum(scales.sum() for scales in widths.scales) - log_stiffness

    def undo(self, space: Space, root: Array, widths: Widths, deviation: Array) -> Array:
        """The normals that `apply` takes to this deviation."""
        stiffness = space.stiffness(root, jnp.exp(widths.information @ self.ramps))
        values = space.tighten(stiffness, deviation)
        for band in range(len(self.shapes) - 1, 0, -1):
            values = self._scale(band, values, -widths.scales[band])
        return jnp.exp(-widths.scales[0]) * self._transform(0, values, inverse=True)

    def _scale(self, band: int, values: Array, scales: Array) -> Array:
        corner = tuple(slice(length) for length in self.shapes[band])
        values = values.reshape(self.shapes[0])
        local = self._transform(band, values[corner].ravel(), inverse=True)
        scaled = self._transform(band, jnp.exp(scales) * local)
        return values.at[corner].set(scaled.reshape(self.shapes[band])).ravel()

    def _transform(self, band: int, values: Array, *, inverse: bool = False) -> Array:
        if not self.rotations:
            return cosine_transform(values, self.shapes[band], inverse=inverse)
        return self.rotations[band] @ values if inverse else values @ self.rotations[band]


class Pointwise(NamedTuple):
    """For a prior of small rank: the exact precision under a diagonal Λ."""

    sites: Any  # (site,): ones
    knots: Any  # (rank,): ones

    def first(self, information: Array) -> Widths:
        return Widths(self.sites * jnp.log(information), (0 * self.knots,))

    def apply(
        self, space: Space, root: Array, widths: Widths, normals: Float[Array, " rank"]
    ) -> tuple[Array, Array]:
        stiffness = space.stiffness(root, jnp.exp(widths.information))
        deviation, log_stiffness = space.loosen(stiffness, jnp.exp(widths.scales[0]) * normals)
        return deviation, widths.scales[0].sum() - log_stiffness

    def undo(self, space: Space, root: Array, widths: Widths, deviation: Array) -> Array:
        stiffness = space.stiffness(root, jnp.exp(widths.information))
        return jnp.exp(-widths.scales[0]) * space.tighten(stiffness, deviation)


Spread = Banded | Pointwise


def spread_for(space: Space) -> Spread:
    """The form that suits a prior, on the host."""
    if not isinstance(space, Box | Mesh):
        return Pointwise(np.ones(space.size), np.ones(space.rank))
    shapes = [space.shape if isinstance(space, Box) else (space.rank,)]
    while len(shapes) < _MOST_BANDS and max(shapes[-1]) > 4:
        share = _NARROWING ** (space.axes / len(shapes[0]))
        shapes.append(tuple(math.ceil(share * length) for length in shapes[-1]))
    rotations = [_localiser(space.modes[:n]) for (n,) in shapes] if isinstance(space, Mesh) else []
    highest = max(space.laplacian.max(), 1e-30)
    lowest = space.laplacian.min(where=space.laplacian > 1e-9 * highest, initial=highest)
    logs = np.log1p(space.laplacian / lowest)
    knots = np.linspace(0, max(logs.max(), 1), _KNOTS)
    ramps = np.array([np.interp(logs, knots, unit) for unit in np.eye(_KNOTS)])
    return Banded(ramps, tuple(rotations), tuple(shapes))


def _localiser(modes: np.ndarray) -> np.ndarray:
    """The orthogonal transform that is nearest to reading the modes at well-spread vertices."""
    pivots = linalg.lu(modes.T, p_indices=True)[0]
    chosen = np.argsort(pivots)[: len(modes)]
    left, _, right = np.linalg.svd(modes[:, chosen].T)
    return left @ right
