"""What `collapsed` does with a Gram matrix, by conjugate gradients, at a cost linear in subjects.

In units of the noise, the outcome's covariance is A = I + BBᵀ, for the first components' design B.
The preconditioner is Â = I + BVᵀVBᵀ, where V is an orthonormal basis for a few combinations of B's
rows (Nyström's approximation). Each draw needs its own: another's takes tens of times the steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.components.sketch import Training, low_rank_root
from imagereg.inference.conjugate_gradients import Path, iterate, single_precision
from imagereg.models.ping.program import ScalarData
from imagereg.models.ping.structure import Draw
from imagereg.runtime.batching import each
from imagereg.spatial.products import back_project, project

# With fewer rows or columns in the design, its Gram matrix is as fast.
MANY = 400
# Subjects for each of the preconditioner's axes, up to the sketch's rank. It sets the speed alone.
_SUBJECTS_AN_AXIS = 4
# A draw's later solves take out the first one's rounding, which is large beside faint noise.
_ROUNDS = 3


class Solver(NamedTuple):
    """What all of a fit's solves share."""

    leading: Any  # (axis, term · site): combinations of the images, near their principal axes
    tolerance: Any  # in sds of the noise
    limit: Any  # of a solve's iterations


def solver_for(data: ScalarData, tolerance: float, limit: int) -> Solver | None:
    """None for a design that is better factored."""
    subjects = len(data.outcome)
    if min(subjects, len(data.images) * data.prior.space.rank) < MANY:
        return None
    rows = Training(_by_subject(data.images), np.ones(subjects), data.scalars / subjects**0.5)
    leading = low_rank_root(rows, 1.0, np.random.default_rng(0))
    return Solver(leading[: subjects // _SUBJECTS_AN_AXIS], tolerance, limit)


def evidence_and_rows(
    data: ScalarData, draw: Draw, key: PRNGKeyArray, probes: int
) -> tuple[Array, Float[Array, "row subject"]]:
    """An estimate of `MarginalRidge.evidence`, and rows for its gradient.

    For the outcome's covariance C, those are C⁻¹y, and then v with E Σ vvᵀ = C⁻¹.
    """
    system, subjects = _System.of(data, draw), len(data.outcome)
    sd, design = data.noise_sd(draw.noise[0]), system.design
    columns = len(data.images) * data.prior.space.rank
    signs = jax.random.rademacher(key, (probes, subjects + columns), jnp.int8).astype(sd.dtype)
    # They have the covariance A, so that their solutions have A⁻¹.
    outcomes = signs[:, :subjects] + design.times(signs[:, subjects:])
    targets, goal = jnp.vstack([data.outcome / sd, outcomes]), subjects * data.solver.tolerance**2
    rows, paths = jax.vmap(lambda target: system.solve(target, goal))(targets)
    # E zᵀf(M)z = tr M·f(M) where z has the covariance M, which here is A whitened by Â.
    excess = each(lambda path: path.quadrature(lambda x: jnp.log(x) / x), paths, in_turn=True)
    log_determinant = 2 * jnp.log(jnp.diag(system.factor)).sum() + excess[1:].mean()
    evidence = -(targets[0] @ rows[0] + log_determinant) / 2 - subjects * jnp.log(sd)
    return evidence, rows.at[1:].divide(probes**0.5) / sd


def first_components(
    data: ScalarData,
    draw: Draw,
    normals: Float[Array, "term rank"],
    noise: Float[Array, " subject"],
) -> tuple[Array, Array]:
    """A draw of their white noise, ξ + BᵀA⁻¹(y − Bξ − e), and whether its solve fell short.

    It is exact for a noise e that is off by the residual. So the residual's length bounds the error
    of any linear function of the draw, in that function's conditional sds. The solves aim for a
    length below the tolerance, and have fallen short if even the root mean square is above it.
    """
    system, goal = _System.of(data, draw), data.solver.tolerance**2
    target = data.outcome / data.noise_sd(draw.noise[0]) - noise

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (jnp.sum(carry[2] ** 2) > goal) & (carry[3] < _ROUNDS)

    def refine(carry: tuple[Any, ...]) -> Any:
        white, left, residual, rounds = carry
        dual = system.solve(residual, goal)[0]
        white, left = white + system.design.back(dual), left - dual
        return white, left, left - system.design.times(white), rounds + 1

    start = normals.ravel(), target, target - system.design.times(normals.ravel()), 0
    white, _, residual, _ = jax.lax.while_loop(unfinished, refine, start)
    return white.reshape(normals.shape), ~(jnp.mean(residual**2) <= goal)


class _Design(NamedTuple):
    """B, as its products in float32. Values may have any leading axes."""

    space: Any
    root: Array
    product: Float[Array, "term site"]  # of the other components, over the noise's sd
    images: Float[Array, "subject entry"]

    def times(self, white: Array) -> Array:
        """B·white."""
        by_term = single_precision(white).reshape(*white.shape[:-1], len(self.product), -1)
        fields = jax.vmap(self.space.colour, (0, -2), -2)(self.root, by_term) * self.product
        return project(self.images, fields.reshape(*white.shape[:-1], -1)).astype(white.dtype)

    def back(self, dual: Array) -> Array:
        """Bᵀ·dual."""
        return self.pull(back_project(self.images, single_precision(dual))).astype(dual.dtype)

    def pull(self, images: Array) -> Array:
        """The rows that B would have for these images."""
        fields = images.reshape(*images.shape[:-1], *self.product.shape) * self.product
        white = jax.vmap(self.space.pull, (0, -2), -2)(self.root, fields)
        return white.reshape(*images.shape[:-1], -1)


class _System(NamedTuple):
    """A, with its preconditioner."""

    design: _Design
    low_rank: Float[Array, "axis subject"]  # VBᵀ
    factor: Float[Array, "axis axis"]  # Cholesky's, of I + VBᵀBVᵀ
    limit: Any

    @staticmethod
    def of(data: ScalarData, draw: Draw) -> "_System":
        sd, identity = data.noise_sd(draw.noise[0]), jnp.eye(len(data.solver.leading))
        parts = data.prior.space, draw.root, draw.product / sd, _by_subject(data.images)
        design = _Design(*single_precision(parts))
        rows = design.pull(single_precision(data.solver.leading))
        gram = rows.astype(sd.dtype) @ rows.astype(sd.dtype).T
        # Rows that depend on the others to within rounding fade out of V.
        lengths = jnp.linalg.cholesky(gram + jnp.finfo(sd.dtype).eps * gram.trace() * identity)
        basis = single_precision(solve_triangular(lengths, identity, lower=True)) @ rows
        low_rank = design.times(basis).astype(sd.dtype)
        factor = jnp.linalg.cholesky(identity + low_rank @ low_rank.T)
        return _System(design, low_rank, factor, data.solver.limit)

    def solve(self, target: Float[Array, " subject"], goal: Any) -> tuple[Array, Path]:
        """A⁻¹·target, until the residual's sum of squares is below `goal`."""

        def covariance(dual: Array) -> Array:
            return dual + self.design.times(self.design.back(dual))

        def precondition(residual: Array) -> Array:
            along = cho_solve((self.factor, True), self.low_rank @ residual)
            return residual - along @ self.low_rank

        return iterate(covariance, precondition, target, goal, self.limit)


def _by_subject(images: Float[Array, "term subject site"]) -> Float[Array, "subject entry"]:
    return images.swapaxes(0, 1).reshape(images.shape[1], -1)
