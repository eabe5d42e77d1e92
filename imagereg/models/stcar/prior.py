"""The ST-CAR prior: β ~ N(T_ν(μ), σ_β²), with μ ~ N(0, σ_μ² (D − ρW)⁻¹) on a graph."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from imagereg.models.stcar.tilted import Gaussian
from imagereg.spatial.neighbours import Graph, neighbour_mean


class Hyper(NamedTuple):
    """The prior's parameters, each as (term, 1), in standardised units."""

    threshold: Any  # ν
    scale: Any  # σ_μ, the sd of μ given its neighbours, at a typical location
    correlation: Any  # ρ
    nugget: Any  # σ_β


def conditional_prior(field: Float[Array, "term location"], graph: Graph, hyper: Hyper) -> Gaussian:
    """μ_j given its neighbours, for the locations that are the columns of `graph`."""
    return Gaussian(hyper.correlation * neighbour_mean(field, graph), hyper.scale**2 / graph.degree)
