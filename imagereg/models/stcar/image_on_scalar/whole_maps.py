"""From draws of the sparse part to draws of all the maps, in the user's units."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from imagereg.models.stcar.program import ImageUnits
from imagereg.runtime.arrays import namespace

Draws = Float[Array, "draw term location"]


class DenseGivenSparse(NamedTuple):
    """The dense part's scores are normal given the sparse part's. They run by term, then rank."""

    components: Any  # (rank, location)
    observed: Any  # (term · rank,): the scores of least squares
    gain: Any  # the dense part's share of the scores that the sparse part leaves
    root: Any  # of its covariance

    def draw(self, sparse: Draws, normals: Float[Array, "draw term*rank"]) -> Draws:
        rank, locations = self.components.shape
        taken = (sparse.reshape(-1, locations) @ self.components.T).reshape(normals.shape)
        scores = (self.observed - taken) @ self.gain.T + normals @ self.root.T
        return (scores.reshape(-1, rank) @ self.components).reshape(sparse.shape)


class WholeMaps(NamedTuple):
    """Adds the dense part, if there is one, and the intercept's map."""

    dense: DenseGivenSparse | None
    units: ImageUnits

    @property
    def normals(self) -> list[tuple[int, ...]]:
        dense = [] if self.dense is None else [self.dense.observed.shape]
        return [self.units.intercept.shape, *dense]

    def __call__(self, coef: Draws, *normals: Array) -> Array:
        if self.dense is not None:
            coef += self.dense.draw(coef, normals[1])
        return self.units.maps(coef, normals[0], namespace(coef))
