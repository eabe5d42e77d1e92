"""Wald maps given the labels, with errors that ask nothing of the noise's covariance."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from imagereg.evidence.least_squares import location_blocks
from imagereg.evidence.multiple_testing import benjamini_hochberg
from imagereg.models.lasir.mixture import Solution, joint_design
from imagereg.models.lasir.problem import Problem
from imagereg.spatial.hermite import row_blocks

_NOISE_MAPS = 8


class Errors(NamedTuple):
    """The error of map j is distributed as Σ_i g_i influence_ji residual_i, with g_i ~ N(0, 1)."""

    influence: np.ndarray  # (group · term, subject)
    residual: np.ndarray  # (subject, basis)
    unscaled: np.ndarray  # (group, term): the diagonal of (DᵀD)⁻¹
    variance: np.ndarray  # (group, term, location)
    dof: np.ndarray  # (group, term, 1)
    cautious: np.ndarray  # for tests: it allows for a few subjects' sway, and for truncation


def sandwich(problem: Problem, solution: Solution, images: np.ndarray) -> Errors:
    """The HC2 variance of each map at each location, with Satterthwaite's degrees of freedom."""
    groups, width, size = solution.mixture.coef.shape
    design = joint_design(problem.terms, problem.shared[:, solution.kept], solution.labels, groups)
    orthonormal, triangle = np.linalg.qr(design)
    weights = np.linalg.solve(triangle, orthonormal.T)[: groups * width]
    residual = problem.scores - orthonormal @ (orthonormal.T @ problem.scores)
    free, unscaled = 1 - np.square(orthonormal).sum(axis=1), np.square(weights).sum(axis=1)
    # A subject that is fitted exactly has no residual, so the others stand in for it.
    influence = weights * (free > 1e-6) / np.sqrt(np.maximum(free, 1e-6))
    influence *= np.sqrt(unscaled / np.maximum(influence**2 @ free, 1e-300))[:, None]
    squares = influence**2
    # tr (WM)², for the diagonal W of squared influences and M = I − QQᵀ.
    spread = squares**2 @ (2 * free - 1)
    spread += [np.square((orthonormal.T * row) @ orthonormal).sum() for row in squares]
    dof = np.maximum(unscaled**2 / np.maximum(spread, 1e-300), 1)

    # Single precision is ample for a variance, once both factors are near 1.
    unit = np.sqrt(max(np.square(residual).mean(), problem.floor))
    scaled, shares = (residual / unit).astype(np.float32), squares / unscaled[:, None]
    members = np.eye(groups)[solution.labels].T
    shares = np.r_[shares, members / np.maximum(members @ free, 1e-6)[:, None]]
    total: Any = sum(
        shares[:, rows].astype(np.float32) @ np.square(problem.basis.expand(scaled[rows]))
        for rows in row_blocks(len(scaled), size, 2**15)
    )
    robust, within = np.split(np.maximum(total.astype(float) * unit**2, 1e-280), [groups * width])
    unscaled = unscaled.reshape(groups, width)
    variance = unscaled[..., None] * robust.reshape(groups, width, -1)
    # Where a few subjects hold all the variance, as with lesions, the sandwich rests on those
    # few and is often far too small. The classical variance fails in the opposite cases.
    cautious = np.maximum(variance, unscaled[..., None] * within[:, None])
    cautious += _truncation(weights, orthonormal, images, problem.scores).reshape(groups, width, 1)
    return Errors(influence, residual, unscaled, variance, dof.reshape(groups, width, 1), cautious)


def _truncation(
    weights: np.ndarray, span: np.ndarray, images: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The mean square of each map's part outside the basis, beyond what noise would put there.

    A basis that cannot follow an effect ripples where there is none, by about this much.
    Flipping the subjects' signs gives maps of noise alone.
    """
    signs = np.random.default_rng(0).choice([-1, 1], (_NOISE_MAPS, 1, len(images)))
    flipped = signs * weights
    rows = np.r_[weights, np.concatenate(flipped - flipped @ span @ span.T)]
    whole = sum(np.square(rows @ images[:, b]).sum(axis=1) for b in location_blocks(images))
    outside = (whole - np.square(rows @ scores).sum(axis=1)).reshape(-1, len(weights))
    chance = outside[1:].mean(axis=0) + 2 * outside[1:].std(axis=0)
    return np.maximum(outside[0] - chance, 0) / images.shape[1]


def wald_tests(mean: np.ndarray, variance: np.ndarray, dof: np.ndarray) -> dict[str, np.ndarray]:
    """`t`, its two-sided `p_value`, and the `q_value` within each map."""
    t = mean / np.sqrt(variance)
    p_value = 2 * special.stdtr(dof, -np.abs(t))
    return {"t": t, "p_value": p_value, "q_value": benjamini_hochberg(p_value)}


def draw_errors(rng: np.random.Generator, errors: Errors, number: int) -> np.ndarray:
    """(draw, group, term, basis) Student draws with the sandwich's covariance."""
    normal = rng.standard_normal((number, len(errors.residual)), np.float32)
    residual = errors.residual.astype(np.float32)
    draws = np.stack([(normal * row) @ residual for row in errors.influence.astype(np.float32)], 1)
    draws = draws.reshape(number, *errors.unscaled.shape, -1)
    draws *= np.sqrt(errors.dof / rng.chisquare(errors.dof, (number, *errors.dof.shape)))
    return draws
