"""Wald maps given the labels, with sandwich errors, which hold for any covariance of the noise."""

from typing import NamedTuple

import numpy as np
from scipy import special

from imagereg.data.formula.factorisation import factorise
from imagereg.data.images.blocks import Images, blocks
from imagereg.inference.influence import influences
from imagereg.locationwise.multiple_testing import benjamini_hochberg
from imagereg.results.maps import student_interval
from imagereg.spatial.approximation import NULL_MAPS, layout_of, remainder_weight
from imagereg.spatial.domain import Domain
from imagereg.spatial.hermite import Basis


class Outcome(NamedTuple):
    """The outcome, at the locations and on the basis."""

    values: np.ndarray  # (subject, location)
    domain: Domain
    basis: Basis
    scores: np.ndarray  # (subject, basis)


class MapErrors(NamedTuple):
    """The error of map j is distributed as Σ_i g_i influence_ji residual_i, with g_i ~ N(0, 1)."""

    influence: np.ndarray  # (map, subject)
    residual: np.ndarray  # (subject, basis)
    unscaled: np.ndarray  # (map, 1): cᵀ(DᵀD)⁻¹c
    dof: np.ndarray  # (map, 1)
    mean: np.ndarray  # (map, location), like all that follow
    variance: np.ndarray
    weight: np.ndarray  # of least squares at the location, in the estimate that is tested
    tested: np.ndarray
    test_variance: np.ndarray


def sandwich(
    images: Outcome, design: np.ndarray, contrasts: np.ndarray, members: np.ndarray
) -> MapErrors:
    """The HC2 variance of each map at each location, with Satterthwaite's degrees of freedom.

    A basis that cannot follow an effect ripples where there is none. So what is tested is the
    map plus its expected remainder. `members` (map, subject) marks whose noise a map rests on.

    `locationwise.errors` leans on one variance for all subjects at a location, and groups differ
    in where they vary. With it, eight groups of lesions had twice the false alarms, and a third
    of the power.
    """
    orthonormal, root = fit = factorise(design)
    weights, residual = contrasts @ root @ orthonormal.T, fit.residuals(images.scores)
    free, unscaled = 1 - fit.leverage(design), fit.leverage(contrasts)[:, None]
    influence, dof = influences(design, contrasts)

    projection = np.hstack(
        [orthonormal.T @ part for _, part in Images(images.values).by_location()]
    )
    shares = np.r_[influence**2 / unscaled, members / np.maximum(members @ free, 1e-6)[:, None]]
    moments, null = _noise_moments(images, orthonormal, projection, residual, shares)
    inside, cross, outside = moments.reshape(3, 2, len(weights), -1) * unscaled
    mean = images.basis.expand(weights @ images.scores)
    gap, domain = weights @ orthonormal @ projection - mean, images.domain
    layout = layout_of(domain.coords, domain.mask if domain.kind == "grid" else None)
    each = zip(mean, gap / np.sqrt(outside[0]), dof, strict=True)
    weight = np.array([remainder_weight(layout, *one, null) for one in each])
    # Where a few subjects hold all the variance, as with lesions, the sandwich rests on those
    # few and is often far too small. The classical variance fails in the opposite cases.
    cautious = np.maximum((inside + weight * (2 * cross + outside)).max(axis=0), 1e-6 * inside[0])
    return MapErrors(
        influence=influence,
        residual=residual,
        unscaled=unscaled,
        dof=dof[:, None],
        mean=mean,
        variance=inside[0],
        weight=weight,
        tested=mean + weight * gap,
        test_variance=cautious,
    )


def _noise_moments(
    images: Outcome,
    span: np.ndarray,
    projection: np.ndarray,
    residual: np.ndarray,
    shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums of the residuals' squares on the basis, cross products, and squares outside.

    Also standardised maps of the noise outside the basis, from flipping the subjects' signs.
    """
    # Single precision is ample for a variance, once both factors are near 1.
    unit, size = np.sqrt(np.square(residual).mean()) or 1.0, images.values.shape[1]
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (NULL_MAPS, len(span)))
    span, shares, fitted, residual = (
        x.astype(np.float32) for x in (span, shares, projection / unit, residual / unit)
    )
    moments, null = np.zeros((3, len(shares), size)), np.zeros((NULL_MAPS, size), np.float32)
    total = np.zeros(size)
    for rows in blocks(len(span), size, fewest=64):
        expanded = images.basis.expand(residual[rows]).astype(np.float32, copy=False)
        # Each tile stays in the cache through all its products.
        for tile in blocks(size, len(expanded)):
            inside = np.ascontiguousarray(expanded[:, tile])
            outside = np.multiply(images.values[rows, tile], 1 / unit, dtype=np.float32)
            outside -= span[rows] @ fitted[:, tile]
            outside -= inside
            null[:, tile] += signs[:, rows] @ outside
            moments[1, :, tile] += shares[:, rows] @ (inside * outside)
            moments[0, :, tile] += shares[:, rows] @ np.square(inside, out=inside)
            moments[2, :, tile] += shares[:, rows] @ np.square(outside, out=outside)
            total[tile] += outside.sum(axis=0)
    # A basis that spans the locations leaves only rounding outside it.
    moments[0] += 1e-30
    moments[2] += 1e-10 * moments[0].mean()
    return moments * unit**2, null / np.sqrt(np.maximum(total, 1e-30))


def wald_maps(errors: MapErrors) -> dict[str, np.ndarray]:
    """Student intervals for each map's part on the basis, and its tests."""
    mean, sd = errors.mean, np.sqrt(errors.variance)
    lower, upper = student_interval(mean, sd, errors.dof)
    maps = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return maps | wald_tests(errors.tested, errors.test_variance, errors.dof)


def wald_tests(mean: np.ndarray, variance: np.ndarray, dof: np.ndarray) -> dict[str, np.ndarray]:
    """`t`, its two-sided `p_value`, and the `q_value` within each map."""
    t = mean / np.sqrt(variance)
    p_value = 2 * special.stdtr(dof, -np.abs(t))
    return {"t": t, "p_value": p_value, "q_value": benjamini_hochberg(p_value)}


def draw_errors(rng: np.random.Generator, errors: MapErrors, number: int) -> np.ndarray:
    """(draw, map, basis) Student draws with the sandwich's covariance."""
    normal = rng.standard_normal((number, len(errors.residual)), np.float32)
    residual = errors.residual.astype(np.float32)
    draws = np.stack([(normal * row) @ residual for row in errors.influence.astype(np.float32)], 1)
    draws *= np.sqrt(errors.dof / rng.chisquare(errors.dof, (number, *errors.dof.shape)))
    return draws
