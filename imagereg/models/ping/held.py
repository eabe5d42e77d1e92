"""An image outcome whose noise is held as estimated, and whose maps may have a dense part.

    Y_i = Σ_a Q_ia level_a + Σ_j X_ij ∘ (β_j + δ_jV) + u_iV + ε_i,   δ_j ~ N(0, Γ_j)

β is the PING map. The level, δ and u are normal given β, and are integrated out of its likelihood.
With scalar terms that needs only as many combinations of the images as there are terms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float

from imagereg.inference.settings import to_device
from imagereg.models.ping.prior import Prior, sample_fields, standard_normal
from imagereg.models.ping.program import ImageUnits, Plan
from imagereg.spatial.matern import restrict
from imagereg.spatial.vecchia import Whitener

Rows = Float[Array, "row location"]


class Whitening(NamedTuple):
    """Makes errors independent: first the remainder, and then the patterns that it leaves."""

    local: Whitener
    basis: Any  # (rank, location): orthonormal or zero rows that span the whitened patterns
    shrinkage: Any  # Cov^−½ − I of the scores on the basis, for one row or for all rows together

    def apply(self, rows: Rows) -> Rows:
        return self.finish(self.local.apply(rows))

    def finish(self, rows: Rows) -> Rows:
        """The second step."""
        scores = jnp.einsum("ns,rs->nr", rows, self.basis)
        change = scores.reshape(-1, len(self.shrinkage)) @ self.shrinkage
        return rows + change.reshape(scores.shape) @ self.basis


class DensePart(NamedTuple):
    """δ given β is normal, with a mean that is linear in the errors' scores on the basis."""

    patterns: Any  # (rank, location)
    gain: Any  # (term · rank, row · rank)
    root: Any  # (term · rank, term · rank)


class Subjects(NamedTuple):
    """What gives each subject's density. Their errors are residuals + mixing @ the fit's errors."""

    shrinkage: Any  # (rank, rank), for one subject
    residuals: Any  # (subject, location), whitened; None with image predictors
    mixing: Any  # (subject, adjuster + row); with image predictors, (subject, adjuster)
    log_normaliser: Any


class HeldData(NamedTuple):
    """rows = Σ_j design_j ∘ gain ∘ β_j + errors, in units of the noise."""

    plan: Plan
    prior: Prior
    rows: Any  # (row, location)
    design: Any  # (term, row, 1 or location)
    whitening: Whitening
    log_normaliser: Any
    dense: DensePart | None
    examples: Any  # (example, location): a root of the residuals' covariance, for the level
    subjects: Subjects
    units: ImageUnits
    noise: dict[str, Any]  # the held parameters, by their names in a result

    @property
    def gain(self) -> Array:
        return self.units.damping / self.units.unevenness

    def signal(self, fields: Float[Array, "term site"]) -> Rows:
        maps = self.gain * restrict(self.prior.space, fields)
        return jnp.sum(self.design * maps[:, None], axis=0)

    def misfit(self, fields: Float[Array, "term site"]) -> Rows:
        """Standard normals, if these are the PING maps."""
        return self.whitening.apply(self.rows - self.signal(fields))

    def log_likelihood(self, fields: Float[Array, "term site"]) -> Array:
        return self.log_normaliser - jnp.sum(self.misfit(fields) ** 2) / 2

    def normal_shapes(self) -> dict[str, tuple[int, ...]]:
        """The sites whose standard normals give the level and δ. The data does not bear on them."""
        dense = {} if self.dense is None else {"dense": (len(self.dense.root),)}
        return {"level": (len(self.units.offset), len(self.examples)), **dense}


def program(data: HeldData) -> None:
    """The NumPyro program for data on the host, in the precision now in force."""
    with jax.ensure_compile_time_eval():
        data = to_device(data)
    scores, fields = sample_fields(data.prior, len(data.design), data.plan.components)
    normals = {name: standard_normal(name, *shape) for name, shape in data.normal_shapes().items()}
    numpyro.factor("outcome", data.log_likelihood(fields))
    for name, value in complete(data, scores, fields, normals)[0].items():
        numpyro.deterministic(name, value)


def complete(
    data: HeldData, scores: Array, fields: Array, normals: dict[str, Array]
) -> tuple[dict[str, Array], Float[Array, " subject"]]:
    """The parameters in the user's units, and each subject's log-likelihood under them."""
    units, whitening = data.units, data.whitening
    maps = data.gain * restrict(data.prior.space, fields)
    errors, level = data.rows - data.signal(fields), normals["level"] @ data.examples
    if data.dense is not None:
        along = jnp.einsum("ns,rs->nr", whitening.local.apply(errors), whitening.basis)
        weights = data.dense.gain @ along.ravel() + data.dense.root @ normals["dense"]
        dense = weights.reshape(len(maps), -1) @ data.dense.patterns
        maps, errors = maps + dense, errors - data.design[..., 0].T @ dense
    values = units.all_maps(units.coef[:, None] * units.unevenness * maps, level)
    values |= data.noise | data.prior.describe(scores, units.coef)
    return values, _subject_densities(data, errors, level)


def _subject_densities(data: HeldData, errors: Rows, level: Array) -> Array:
    subjects = data.subjects
    whiten = data.whitening._replace(shrinkage=subjects.shrinkage).apply
    if subjects.residuals is None:
        squares = jnp.sum(whiten(errors - subjects.mixing @ level) ** 2, axis=1)
    else:
        # Expanding the square saves making an image for each subject.
        shared, mixing = whiten(jnp.vstack([-level, errors])), subjects.mixing
        cross = 2 * jnp.einsum("ns,rs->nr", subjects.residuals, shared)
        squares = jnp.sum(mixing * (cross + mixing @ (shared @ shared.T)), axis=1)
        squares += jnp.sum(subjects.residuals**2, axis=1)
    return subjects.log_normaliser - squares / 2
