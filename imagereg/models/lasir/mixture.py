"""The mixture given its labels, and the labels given the mixture. NumPy, in the user's units."""

from typing import NamedTuple

import numpy as np
from scipy import special

from imagereg.models.lasir.problem import Problem
from imagereg.spatial.hermite import orthonormaliser
from imagereg.stopping import check_stop

# The prior sd of a logit weight on whitened controls. It keeps separation finite.
GATE_SCALE = 2.5
# A group's own variances lean on the pooled ones with the weight of this many subjects.
POOLING = 5.0

_NEWTON_STEPS = 50
_SETTLING_STEPS = 10


class Mixture(NamedTuple):
    """The parameters, with maps as scores on the basis."""

    coef: np.ndarray  # θ^α, (group, term, basis)
    shared: np.ndarray  # θ^η and θ^γ, (column, basis)
    variance: np.ndarray  # λ, (group, basis)
    logit: np.ndarray  # w, (group, gate column)


class Solution(NamedTuple):
    """The least-squares fit to one set of labels."""

    labels: np.ndarray
    mixture: Mixture
    kept: np.ndarray  # the shared columns that the groups do not determine
    probability: np.ndarray  # (subject, group)
    log_likelihood: float  # with the labels summed out


def joint_design(
    terms: np.ndarray, shared: np.ndarray, labels: np.ndarray, groups: int
) -> np.ndarray:
    """Each group's terms, zero for the other groups' subjects, and then the shared columns."""
    own = np.eye(groups)[labels][:, :, None] * terms[:, None]
    return np.c_[own.reshape(len(terms), -1), shared]


def log_joint(
    mixture: Mixture, scores: np.ndarray, terms: np.ndarray, shared: np.ndarray, gate: np.ndarray
) -> np.ndarray:
    """log Pr(group k, scores of subject i), as (subject, group)."""
    left, joint = scores - shared @ mixture.shared, log_prior(mixture.logit, gate)
    for k, (coef, variance) in enumerate(zip(mixture.coef, mixture.variance, strict=True)):
        residual = terms @ coef
        residual -= left
        residual *= residual
        joint[:, k] -= (residual @ (1 / variance) + np.log(2 * np.pi * variance).sum()) / 2
    return joint


def log_prior(logit: np.ndarray, gate: np.ndarray) -> np.ndarray:
    """log Pr(group k | controls of subject i)."""
    return special.log_softmax(gate @ logit.T, axis=1)


def solve(problem: Problem, labels: np.ndarray, by_group: bool) -> Solution:
    """The M-step as one least-squares system for all scores, and then the E-step."""
    groups, width = labels.max() + 1, problem.terms.shape[1]
    design = joint_design(problem.terms, problem.shared, labels, groups)
    kept = independent_columns(design)
    orthonormal, triangle = np.linalg.qr(design[:, kept])
    projection = orthonormal.T @ problem.scores
    coef = np.zeros((len(kept), projection.shape[1]))
    coef[kept] = np.linalg.solve(triangle, projection)
    members = np.eye(groups)[labels]
    residual = problem.scores - orthonormal @ projection
    squares = members.T @ np.square(residual)
    pooled = np.maximum(squares.sum(axis=0) / len(labels), problem.floor)
    variance = np.tile(pooled, (groups, 1))
    if by_group:
        variance = (squares + POOLING * pooled) / (members.sum(axis=0)[:, None] + POOLING)
    own, shared = np.split(coef, [groups * width])
    logit = fit_logit(problem.gate, members)
    mixture = Mixture(own.reshape(groups, width, -1), shared, variance, logit)
    joint = log_joint(mixture, problem.scores, problem.terms, problem.shared, problem.gate)
    evidence = log_prior(logit, problem.gate)
    free = 1 - np.square(orthonormal).sum(axis=1)
    usable, free = free > 1e-6, np.maximum(free, 1e-6)
    # A subject drags its own group's fit towards itself, by an amount that grows with the size
    # of the basis. So each is judged by the predictive density of the fit without it.
    left, inverse = problem.scores - problem.shared @ shared, np.linalg.inv(triangle)
    for k in range(groups):
        rows = joint_design(problem.terms, problem.shared, np.full_like(labels, k), groups)
        rows = rows[:, kept] @ inverse
        overlap = (rows * orthonormal).sum(axis=1)
        error = left - problem.terms @ mixture.coef[k] + (overlap / free)[:, None] * residual
        spread = 1 + np.square(rows).sum(axis=1) + overlap**2 / free
        deviance = error**2 @ (1 / variance[k]) / spread + len(pooled) * np.log(spread)
        evidence[:, k] -= usable * (deviance + np.log(variance[k]).sum()) / 2
    total = float(special.logsumexp(joint, axis=1).sum())
    return Solution(labels, mixture, kept[len(own) :], special.softmax(evidence, axis=1), total)


def settle(problem: Problem, labels: np.ndarray, by_group: bool) -> Solution:
    """Move subjects to their likeliest groups until none moves, or a group would be too small."""
    solution = solve(problem, labels, by_group)
    for _ in range(_SETTLING_STEPS):
        check_stop()
        moved, groups = solution.probability.argmax(axis=1), solution.probability.shape[1]
        if (moved == solution.labels).all() or not supported(problem, moved, groups).all():
            break
        solution = solve(problem, moved, by_group)
    return solution


def supported(problem: Problem, labels: np.ndarray, groups: int) -> np.ndarray:
    """Whether each group has the subjects to estimate its maps and their errors."""
    parts = [problem.terms[(labels == k) & problem.informative] for k in range(groups)]
    return np.array([len(x) >= x.shape[1] + 3 and independent_columns(x).all() for x in parts])


def dissolve(problem: Problem, affinity: np.ndarray) -> np.ndarray:
    """Labels from (subject, group) affinities, without the groups that cannot be estimated."""
    while True:
        labels, groups = affinity.argmax(axis=1), affinity.shape[1]
        sound = supported(problem, labels, groups)
        if sound.all() or groups == 1:
            return labels
        sizes = np.where(sound, np.inf, np.bincount(labels, minlength=groups))
        affinity = np.delete(affinity, sizes.argmin(), axis=1)


def by_size(solution: Solution) -> Solution:
    """Number the groups from the largest down, and equal ones by their first subject."""
    _, first, sizes = np.unique(solution.labels, return_index=True, return_counts=True)
    order, old = np.lexsort((first, -sizes)), solution.mixture
    return solution._replace(
        labels=np.argsort(order)[solution.labels],
        mixture=Mixture(old.coef[order], old.shared, old.variance[order], old.logit[order]),
        probability=solution.probability[:, order],
    )


def parameter_count(mixture: Mixture, by_group: bool) -> int:
    """M of the BIC."""
    groups, size = mixture.variance.shape
    variances = size * (groups if by_group else 1)
    return mixture.coef.size + mixture.shared.size + variances + mixture.logit[1:].size


def fit_logit(gate: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The posterior mode of the (group, column) weights, by Newton's method with halving."""

    def objective(logit: np.ndarray) -> float:
        return (members * log_prior(logit, gate)).sum() - (logit**2).sum() / (2 * GATE_SCALE**2)

    groups, width = members.shape[1], gate.shape[1]
    logit, blocks = np.zeros((groups, width)), np.kron(np.eye(groups), np.ones((width, width)))
    for _ in range(_NEWTON_STEPS):
        chance = np.exp(log_prior(logit, gate))
        gradient = ((members - chance).T @ gate - logit / GATE_SCALE**2).ravel()
        weighted = (chance[:, :, None] * gate[:, None]).reshape(len(gate), -1)
        curvature = blocks * np.tile(weighted.T @ gate, groups) - weighted.T @ weighted
        step = np.linalg.solve(curvature + np.eye(logit.size) / GATE_SCALE**2, gradient)
        if step @ gradient < 1e-9:
            break
        step, reached = step.reshape(logit.shape), objective(logit)
        while objective(logit + step) < reached:
            step /= 2
        logit += step
    return logit


def independent_columns(design: np.ndarray) -> np.ndarray:
    """Which columns are not combinations of earlier ones."""
    return orthonormaliser(design.T @ design)[1]
