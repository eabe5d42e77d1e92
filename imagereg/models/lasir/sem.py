"""Stochastic EM from many starts at once. It finds labels, which `mixture.settle` finishes."""

from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from imagereg.models.lasir.mixture import GATE_SCALE, POOLING
from imagereg.models.lasir.program import Data
from imagereg.runtime.compiling import jit

# A start has converged when this many iterations have not raised its best log-likelihood
# by the tolerance, which is for each subject and score, counting 100 scores at least.
_PATIENCE = 3
_TOLERANCE = 1e-5
_LOGIT_STEPS = 2
# With this weight on the one-group fit, an empty group falls back to it and can fill again.
_RIDGE = 1e-2
_JITTER = 1e-5


class Gating(NamedTuple):
    """The logit's weights, and what they make of the subjects."""

    logit: Float[Array, "group column"]
    chance: Float[Array, "group subject"]
    log_total: Float[Array, " subject"]  # of the exponentials, which `chance` is divided by


class State(NamedTuple):
    labels: Int[Array, " subject"]
    gating: Gating
    best: Float[Array, ""]
    evidence: Float[Array, "group subject"]  # of the best iteration
    stalled: Int[Array, ""]
    iteration: Int[Array, ""]


class Search(NamedTuple):
    """Each start's best iteration."""

    log_likelihood: Float[Array, " start"]
    evidence: Float[Array, "start group subject"]  # log-probabilities, up to a constant
    converged: Array
    iterations: Array


def starting_labels(rng: np.random.Generator, data: Data, groups: int, number: int) -> np.ndarray:
    """(start, subject) labels: a third at random, the rest gathered round random subjects."""
    labels = _gathered(rng, data, groups, np.ones((number, data.scores.shape[1])))
    labels[2::3] = rng.integers(groups, size=labels[2::3].shape)
    return labels


def pattern_starts(
    rng: np.random.Generator, data: Data, strength: np.ndarray, groups: int, number: int
) -> np.ndarray:
    """Starting labels from patterns, each start weighing them in its own way.

    The strongest may vary by degree and hide the groups, which then show in a few of the others.
    """
    lots = rng.random((number, len(strength))) / strength ** rng.random((number, 1))
    weights = 1.0 * (lots.argsort().argsort() < rng.integers(1, groups + 1, (number, 1)))
    weights[::3] = strength ** rng.random((len(weights[::3]), 1))
    return _gathered(rng, data, groups, weights)


def _gathered(rng: np.random.Generator, data: Data, groups: int, weights: np.ndarray) -> np.ndarray:
    """(start, subject) labels round random seeds, with (start, score) weights on the scores.

    Subject i pulls a group's coefficients along x_i ⊗ r_i, and joins the seed that pulls most
    nearly the same way. So groups that differ only in slope start apart too.
    """

    def likeness(values: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
        own = values[seeds] * scale
        own *= scale / np.maximum(np.linalg.norm(own, axis=-1, keepdims=True), 1e-12)
        return np.tensordot(own, values.T, 1)

    seeds = np.array([rng.choice(len(data.scores), groups, replace=False) for _ in weights])
    return (likeness(data.scores, weights[:, None]) * likeness(data.terms, 1.0)).argmax(axis=1)


@jit(static=(0, 1))
def search(
    groups: int,
    by_group: bool,
    data: Data,
    starts: Array,
    uniforms: Array,
    limit: int,
    squares: Array | None = None,
    used: int | None = None,
) -> Search:
    """Iterate every start until it stalls. `uniforms` (start, 2, subject) drive the S-steps.

    With `squares`, the scores are those of `Patterns`, and have a full covariance. With `used`,
    only so many of the groups can have members, which lets several numbers share a compilation.
    """
    used = groups if used is None else used
    barred = jnp.where(jnp.arange(groups) < used, 0, -jnp.inf)[:, None]
    tolerance = _TOLERANCE * max(data.scores.size, 100 * len(data.scores))
    evidence_of = unequal_evidence if by_group else equal_evidence
    if squares is not None:
        evidence_of = partial(correlated_evidence, squares=squares)

    def run(labels: Array, uniform: Array) -> Search:
        def step(state: State) -> State:
            members = jax.nn.one_hot(state.labels, groups, dtype=data.scores.dtype, axis=0)
            gating = raise_logit(state.gating, members, data.gate, barred)
            evidence, offset = evidence_of(members, data)
            evidence += gating.logit @ data.gate.T + barred
            chance, marginal = _normalised(evidence)
            total = (marginal - gating.log_total).sum() + offset
            # A random rotation of the unit interval gives each iteration a uniform of its own.
            turned = uniform[0] + state.iteration * uniform[1]
            draw = turned - jnp.floor(turned)
            drawn = sum((below < draw for below in accumulate(chance[:-1])), 0 * labels)
            return State(
                labels=jnp.minimum(drawn, used - 1),
                gating=gating,
                best=jnp.fmax(total, state.best),
                evidence=jnp.where(total > state.best, evidence, state.evidence),
                stalled=jnp.where(total > state.best + tolerance, 0, state.stalled + 1),
                iteration=state.iteration + 1,
            )

        first = State(
            labels=labels,
            gating=_gating(jnp.zeros((groups, data.gate.shape[1])), data.gate, barred),
            best=jnp.array(-jnp.inf),
            evidence=jnp.zeros((groups, len(labels))),
            stalled=jnp.array(0),
            iteration=jnp.array(0),
        )
        last = jax.lax.while_loop(
            lambda state: (state.stalled < _PATIENCE) & (state.iteration < limit), step, first
        )
        return Search(last.best, last.evidence, last.stalled >= _PATIENCE, last.iteration)

    return jax.vmap(run)(starts, uniforms)


def least_squares(members: Array, data: Data) -> tuple[Array, Array, Array]:
    """The joint M-step, with the shared columns eliminated.

    Returns the flat group coefficients θ, the matrix C that makes the shared ones −Cθ, and the
    mean square of the residuals, which is never formed from the residuals themselves.
    """
    subjects = len(data.scores)
    own = (members[:, None] * data.terms.T).reshape(-1, subjects)
    overlap, cross = own @ data.shared / subjects, own @ data.scores
    gram = own @ own.T - subjects * overlap @ overlap.T + _RIDGE * jnp.eye(len(own))
    coef = cho_solve((jnp.linalg.cholesky(gram), True), jnp.eye(len(own))) @ cross
    explained = (coef * (cross + _RIDGE * coef)).sum(axis=0) / subjects
    return coef, overlap.T, jnp.maximum(1 - explained, 100 * jnp.finfo(coef.dtype).eps)


def equal_evidence(members: Array, data: Data) -> tuple[Array, Array]:
    """With one Λ: the part of log f(ỹ_i | k) that depends on k, and the sum of the rest."""
    (groups, subjects), width = members.shape, data.terms.shape[1]
    coef, overlap, variance = least_squares(members, data)
    weighted = coef / variance
    inner = jnp.einsum("al,bl->ab", weighted, coef)
    cross = jnp.einsum("al,il->ai", weighted, data.scores)
    cross += jnp.einsum("ac,ic->ai", inner @ overlap.T, data.shared)
    blocks = jnp.einsum("ksku->ksu", inner.reshape(groups, width, groups, width))
    fit = cross.reshape(groups, width, subjects) - blocks @ data.terms.T / 2
    rest = (1 / variance + jnp.log(variance)).sum() + jnp.trace(overlap @ inner @ overlap.T)
    return (fit * data.terms.T).sum(axis=1), -subjects * rest / 2


def unequal_evidence(members: Array, data: Data) -> tuple[Array, Array]:
    """The same with a Λ for each group, which needs the residuals."""
    flat, overlap, pooled = least_squares(members, data)
    coef = flat.reshape(len(members), -1, len(pooled))
    left = data.scores + data.shared @ (overlap @ flat)
    own = (members[:, None] * data.terms.T).reshape(-1, len(left))
    squares = members @ jnp.square(left - own.T @ flat)
    variance = (squares + POOLING * pooled) / (members.sum(axis=1, keepdims=True) + POOLING)
    weighted = coef / variance[:, None]
    fit = jnp.einsum("ktl,il->kti", weighted, left)
    fit -= jnp.einsum("ktl,kul->ktu", weighted, coef) @ data.terms.T / 2
    rest = jnp.einsum("kl,il->ki", 1 / variance, left**2) + jnp.log(variance).sum(axis=1)[:, None]
    return (fit * data.terms.T).sum(axis=1) - rest / 2, jnp.zeros(())


def correlated_evidence(members: Array, data: Data, squares: Array) -> tuple[Array, Array]:
    """The same with one full covariance, and a variance for each group in what `squares` hold.

    Both steps see a subject only through its terms times its scores, shared columns and terms.
    So each is one matrix product for all the starts, and no residual is formed.
    """
    (groups, subjects), width, size = members.shape, data.terms.shape[1], data.scores.shape[1]
    columns = jnp.concatenate([data.scores, data.shared, data.terms], axis=1)
    products = (data.terms[:, :, None] * columns[:, None]).reshape(subjects, -1)
    sums = (members @ products).reshape(groups * width, -1)
    cross, overlap, blocks = jnp.split(sums, [size, columns.shape[1] - width], axis=1)
    same_group = np.kron(np.eye(groups), np.ones((width, width)))
    gram = same_group * jnp.tile(blocks, groups) - overlap @ overlap.T / subjects
    ridge = _RIDGE + 10 * subjects * jnp.finfo(gram.dtype).eps
    coef = cho_solve((jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram))), True), cross)
    shared, total = overlap.T @ coef / subjects, data.scores.T @ data.scores
    covariance = (total - coef.T @ (cross + ridge * coef)) / subjects
    jitter = _JITTER + 100 * jnp.finfo(coef.dtype).eps
    root = jnp.linalg.cholesky(covariance + jitter * jnp.eye(size))
    precision = cho_solve((root, True), jnp.eye(size))

    weighted = coef @ precision
    inner = (same_group * (weighted @ coef.T)).reshape(len(gram), groups, width).sum(axis=1)
    weights = jnp.concatenate([weighted, weighted @ shared.T, -inner / 2], axis=1)
    fit = jnp.einsum("kf,if->ki", weights.reshape(groups, -1), products)
    sizes = members.sum(axis=1, keepdims=True)
    variance = (members @ squares + POOLING * squares.mean(axis=0)) / (sizes + POOLING)
    rest = (1 / variance) @ squares.T + jnp.log(variance).sum(axis=1)[:, None]
    offset = (precision * (total / subjects + shared.T @ shared)).sum() / 2
    return fit - rest / 2, -subjects * (offset + jnp.log(jnp.diag(root)).sum())


def raise_logit(gating: Gating, members: Array, gate: Array, barred: Array) -> Gating:
    """Steps that cannot lower the logit's posterior: its curvature is at most n/2 + 1/s²."""
    for _ in range(_LOGIT_STEPS):
        gradient = (members - gating.chance) @ gate - gating.logit / GATE_SCALE**2
        logit = gating.logit + gradient / (len(gate) / 2 + 1 / GATE_SCALE**2)
        gating = _gating(logit, gate, barred)
    return gating


def _gating(logit: Array, gate: Array, barred: Array) -> Gating:
    return Gating(logit, *_normalised(logit @ gate.T + barred))


def _normalised(logs: Array) -> tuple[Array, Array]:
    """The softmax over the groups and its log-sum. Sums of rows are faster than reductions."""
    top = reduce(jnp.maximum, logs)
    weights = jnp.exp(logs - top)
    total = reduce(jnp.add, weights)
    return weights / total, top + jnp.log(total)
