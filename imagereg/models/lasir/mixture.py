"""The mixture given its labels, and the labels given the mixture. NumPy, in the user's units."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from imagereg.components.noise.factors import Factors, factor_analysis, factor_scores, mahalanobis
from imagereg.data.formula.factorisation import factorise
from imagereg.models.lasir.inputs import Inputs
from imagereg.runtime.stopping import check_stop

# The prior sd of a logit weight on whitened controls. It keeps separation finite.
GATE_SCALE = 2.5
# A group's own variances lean on the pooled ones with the weight of this many subjects.
POOLING = 5.0

_SETTLING_STEPS = 10


class NoiseModel(NamedTuple):
    """The model of the scores' noise. The defaults are the paper's."""

    by_group: bool = False  # whether each group has its own Λ
    factors: int | None = 0  # how many all groups share; with None, as many as stand out


class Mixture(NamedTuple):
    """The parameters, with maps as scores on the basis."""

    coef: np.ndarray  # θ^α, (group, term, basis)
    shared: np.ndarray  # θ^η and θ^γ, (column, basis)
    variance: np.ndarray  # λ, (group, basis)
    logit: np.ndarray  # w, (group, gate column)
    loadings: np.ndarray  # Γ, (factor, basis)


class Solution(NamedTuple):
    """The least-squares fit to one set of labels."""

    labels: np.ndarray
    mixture: Mixture
    kept: np.ndarray  # the shared columns that the groups do not determine
    probability: np.ndarray  # (subject, group)
    log_likelihoods: np.ndarray  # (subject,), with the labels summed out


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
        squares, volume = mahalanobis(terms @ coef - left, Factors(mixture.loadings, variance))
        joint[:, k] -= (squares + volume + len(variance) * np.log(2 * np.pi)) / 2
    return joint


def log_prior(logit: np.ndarray, gate: np.ndarray) -> np.ndarray:
    """log Pr(group k | controls of subject i)."""
    return special.log_softmax(gate @ logit.T, axis=1)


def solve(inputs: Inputs, labels: np.ndarray, noise: NoiseModel) -> Solution:
    """The M-step as one least-squares system for all scores, and then the E-step."""
    groups, width = labels.max() + 1, inputs.terms.shape[1]
    design = joint_design(inputs.terms, inputs.shared, labels, groups)
    kept = independent_columns(design)
    fit, coef = factorise(design[:, kept]), np.zeros((len(kept), inputs.scores.shape[1]))
    coef[kept], residual = fit.coef(inputs.scores), fit.residuals(inputs.scores)
    members = np.eye(groups)[labels]
    loadings, variance = _fit_noise(residual, members, kept.sum(), noise, inputs.floor)
    own, shared = np.split(coef, [groups * width])
    logit = fit_logit(inputs.gate, members)
    mixture = Mixture(own.reshape(groups, width, -1), shared, variance, logit, loadings)
    joint = log_joint(mixture, inputs.scores, inputs.terms, inputs.shared, inputs.gate)
    held_out = log_prior(logit, inputs.gate)
    free = 1 - np.square(fit.basis).sum(axis=1)
    usable, free = free > 1e-6, np.maximum(free, 1e-6)
    # A subject drags its own group's fit towards itself, by an amount that grows with the size
    # of the basis. So each is judged by the predictive density of the fit without it.
    left = inputs.scores - inputs.shared @ shared
    for k in range(groups):
        rows = joint_design(inputs.terms, inputs.shared, np.full_like(labels, k), groups)
        rows = rows[:, kept] @ fit.root
        overlap = (rows * fit.basis).sum(axis=1)
        error = left - inputs.terms @ mixture.coef[k] + (overlap / free)[:, None] * residual
        spread = 1 + np.square(rows).sum(axis=1) + overlap**2 / free
        squares, volume = mahalanobis(error, Factors(loadings, variance[k]))
        held_out[:, k] -= usable * (squares / spread + error.shape[1] * np.log(spread) + volume) / 2
    each = special.logsumexp(joint, axis=1)
    return Solution(labels, mixture, kept[len(own) :], special.softmax(held_out, axis=1), each)


def _fit_noise(
    residual: np.ndarray, members: np.ndarray, columns: int, noise: NoiseModel, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Γ, and each group's Λ, by maximum likelihood."""
    subjects, groups = members.shape
    dof, sizes = max(subjects - columns, 1), members.sum(axis=0)[:, None]
    level = np.ones((groups, 1))
    if noise.by_group and noise.factors != 0:
        # A noisier group would otherwise pass for further factors.
        relative = np.square(residual) / np.maximum(np.square(residual).mean(axis=0), floor)
        level = group_variances(members.T, relative.mean(axis=1, keepdims=True))
    even = residual * np.sqrt(dof / subjects / (members @ level))
    loadings, pooled = factor_analysis(even, dof, noise.factors, floor)
    variance = level * pooled
    for k in range(groups if noise.by_group else 0):
        own = residual[members[:, k] > 0]
        scores, covariance = factor_scores(own, Factors(loadings, variance[k]))
        doubt = (covariance @ loadings * loadings).sum(axis=0)
        squares = (np.square(own - scores @ loadings) + doubt).sum(axis=0)
        variance[k] = (squares + POOLING * pooled) / (sizes[k] + POOLING)
    return loadings, variance


def group_variances(members: Any, squares: Any) -> Any:
    """Each group's mean of (subject, ·) squares, drawn towards the mean of all. In NumPy or JAX."""
    sizes = members.sum(axis=1, keepdims=True)
    return (members @ squares + POOLING * squares.mean(axis=0)) / (sizes + POOLING)


def settle(inputs: Inputs, labels: np.ndarray, noise: NoiseModel) -> Solution:
    """Move subjects to their likeliest groups until none moves, or a group would be too small."""
    solution = solve(inputs, by_size(labels), noise)
    for _ in range(_SETTLING_STEPS):
        check_stop()
        moved, groups = solution.probability.argmax(axis=1), solution.probability.shape[1]
        if (moved == solution.labels).all() or not all(supported(inputs, moved, groups)):
            break
        solution = solve(inputs, by_size(moved), noise)
    return solution


def supported(inputs: Inputs, labels: np.ndarray, groups: int) -> Iterator[bool]:
    """For each group, whether it has the subjects to estimate its maps and their errors."""
    parts = (inputs.terms[(labels == k) & inputs.informative] for k in range(groups))
    return (len(x) >= x.shape[1] + 3 and factorise(x).rank == x.shape[1] for x in parts)


def dissolve(inputs: Inputs, affinity: np.ndarray) -> np.ndarray:
    """Labels from (subject, group) affinities, without the groups that cannot be estimated."""
    while True:
        labels, groups = affinity.argmax(axis=1), affinity.shape[1]
        sound = list(supported(inputs, labels, groups))
        if all(sound) or groups == 1:
            return labels
        sizes = np.where(sound, np.inf, np.bincount(labels, minlength=groups))
        affinity = np.delete(affinity, sizes.argmin(), axis=1)


def by_size(labels: np.ndarray) -> np.ndarray:
    """Number the groups from the largest down, and equal ones by their first subject."""
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[labels]


def fit_logit(gate: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The posterior mode of the (group, column) weights."""
    shape = members.shape[1], gate.shape[1]

    def misfit(weights: np.ndarray) -> tuple[float, np.ndarray]:
        log_chance, pull = log_prior(weights.reshape(shape), gate), weights / GATE_SCALE**2
        gradient = pull - ((members - np.exp(log_chance)).T @ gate).ravel()
        return weights @ pull / 2 - np.vdot(members, log_chance), gradient

    found = optimize.minimize(
        misfit, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", tol=1e-13
    )
    return found.x.reshape(shape)


def independent_columns(design: np.ndarray) -> np.ndarray:
    """Which columns are not combinations of earlier ones."""
    if factorise(design).rank == (columns := design.shape[1]):
        return np.ones(columns, bool)
    return np.diff([factorise(design[:, : k + 1]).rank for k in range(columns)], prepend=0) > 0
