"""The guide over all the latent sites of a program, and its evidence lower bound.

With a scalar outcome, each term's first component is left out of the `Structure`. Given all else
those are normal, and so are the scalar terms, and the guide has them exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax.scipy.stats import norm
from jaxtyping import Array

from imagereg.inference.variational import point_site, white_site
from imagereg.models.ping import collapsed, held, iterated
from imagereg.models.ping.held import HeldData
from imagereg.models.ping.prior import standard_normal
from imagereg.models.ping.program import ScalarData, scalar_values
from imagereg.models.ping.structure import Draw, Factors, Normals, Structure
from imagereg.runtime.arrays import to_device


class Fitted(NamedTuple):
    """A program's data, and a distribution over its posterior."""

    data: HeldData | ScalarData
    structure: Structure
    factors: Factors
    corner: Any = None  # for a scalar outcome: see `collapsed`

    def transform(self, normals: Normals) -> Draw:
        prior, components = self.data.prior, self.data.plan.components
        return self.structure.transform(prior, components, self.factors, normals)

    def log_weight(self, normals: Normals, key: Any = None) -> Array:
        """log p − log q at one draw, whose mean is the ELBO. A scalar outcome needs the key."""
        draw = self.transform(normals)
        if isinstance(self.data, HeldData):
            return draw.log_ratio(normals) + self.data.log_likelihood(draw.product)
        return draw.log_ratio(normals) + collapsed.probed_evidence(self.data, draw, key)


def guide(fit: Fitted) -> None:
    """The NumPyro guide. Its parameters are the `Factors`, which start at the fit's."""
    if isinstance(fit.data, ScalarData):
        # NumPyro needs each draw's density and its gradient, which only the Gram matrix gives.
        fit = fit._replace(data=fit.data._replace(solver=None))
    with jax.ensure_compile_time_eval():
        fit = to_device(fit)

    def parameter(path: Any, value: Array) -> Any:
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        return numpyro.param(f"guide_{name}", value) if value.size else value

    _sites(fit._replace(factors=jax.tree.map_with_path(parameter, fit.factors)))


def record(fit: Fitted) -> None:
    """The guide, with all that a result keeps of a draw as deterministic sites."""
    for name, value in _sites(fit).items():
        numpyro.deterministic(name, value)


def _sites(fit: Fitted) -> dict[str, Array]:
    data, shapes = fit.data, zip(Normals._fields, Normals.shapes(fit.factors), strict=True)
    normals = Normals(*(_normals(f"{name}_normals", shape) for name, shape in shapes))
    draw = fit.transform(normals)
    point_site("scores", draw.scores)
    if isinstance(data, HeldData):
        point_site("white", draw.white, draw.log_volume)
        free = {name: standard_normal(name, *shape) for name, shape in data.normal_shapes().items()}
        values, densities = held.complete(data, draw.scores, draw.product, free)
        values["log_weight"] = draw.log_ratio(normals) + data.log_likelihood(draw.product)
    else:
        sd, (subjects, columns) = data.noise_sd(draw.noise[0]), data.scalars.shape
        terms, error = len(draw.white), sd / subjects**0.5
        first = white_site("first_normals", (terms * data.prior.space.rank,)).reshape(terms, -1)
        if data.solver is None:
            own, log_volume, evidence = collapsed.first_components(data, draw, first, fit.corner)
            stats = {"log_weight": draw.log_ratio(normals) + evidence}
        else:
            noise = white_site("outcome_normals", (subjects,))
            own, failed = iterated.first_components(data, draw, first, noise)
            # Such a draw has no density, and `guide` never makes one.
            log_volume, stats = jnp.array(jnp.nan), {"solver_failures": failed.astype(sd.dtype)}
        scalars = error * _normals("scalars_normals", (columns,))
        white = jnp.concatenate([own[:, None], draw.white], axis=1)
        point_site("white", white, draw.log_volume + log_volume)
        point_site("noise_score", draw.noise[0])
        point_site("scalars", scalars, columns * jnp.log(error))
        fields = draw.product * jax.vmap(data.prior.space.colour)(draw.root, own)
        values = scalar_values(data, draw.scores, fields, scalars, draw.noise[0]) | stats
        mean = jnp.einsum("tns,ts->n", data.images, fields) + data.scalars @ scalars
        densities = norm.logpdf(data.outcome, mean, sd) - jnp.log(data.units.outcome)
    return values | {"log_likelihood": densities}


def _normals(name: str, shape: tuple[int, ...]) -> Array:
    return white_site(name, shape) if all(shape) else jnp.zeros(shape)
