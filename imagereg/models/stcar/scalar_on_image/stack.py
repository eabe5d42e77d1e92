"""The default map of a scalar outcome: ST-CAR's, stacked with a focal and a dense one.

No one prior suits a small region, a diffuse effect and total volume alike. So the posterior is a
mixture of three, with weights from held-out subjects. All is on the standardised scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from imagereg.components.linear_data import LinearData
from imagereg.components.ridge import Spectrum, condition, fit_ridge, fold_errors
from imagereg.components.single_effects import SingleEffects
from imagereg.components.stacking import stacking_weights
from imagereg.models.stcar.program import SCALAR_SD

NAMES = ("ST-CAR", "single effects", "ridge")
# How many parameters each of them tunes on the held-out subjects.
_TUNED = np.array([4, 0, 1])


class Member(NamedTuple):
    """A posterior that stands beside ST-CAR's."""

    mean: np.ndarray  # (term · location,)
    draw: Callable[[np.random.Generator, int], np.ndarray]  # (draw, term · location)
    noise: float  # σ²
    held_out: np.ndarray  # its predictor for the subjects that the folds leave out
    gamma: np.ndarray  # (scalar,)


class Stack(NamedTuple):
    """ST-CAR has the first weight, and the members the others."""

    weights: np.ndarray
    members: list[Member]
    held_out: np.ndarray  # the mixture's predictor


def build_stack(
    own: np.ndarray, effects: SingleEffects, scalars: np.ndarray, known: Spectrum, binary: bool
) -> Stack:
    """Stack ST-CAR's held-out predictor with those of the single effects and of ridge."""
    data = effects.data
    ridge, gamma = fit_ridge(data.outcome, scalars, data.images, known=known), _gamma(data, scalars)

    def draw_ridge(rng: np.random.Generator, number: int) -> np.ndarray:
        variance = ridge.noise / ridge.penalty
        prior = rng.standard_normal((number, len(ridge.coef)), np.float32)
        prior *= np.sqrt(variance)
        return ridge.coef + condition(prior, variance, data.images, ridge.noise, rng)

    folds = [np.flatnonzero(kept == 0) for kept in data.training.T[1:]]
    focal = data.predictions(effects.signal())
    dense = (data.outcome - fold_errors(ridge, known, scalars, folds))[data.tested]
    members = [
        Member(effects.mean(), effects.draw, float(effects.noise[0]), focal, gamma),
        Member(ridge.coef, draw_ridge, ridge.noise, dense, gamma),
    ]
    outcome = data.outcome[data.tested]
    if binary:
        members = [_as_logistic(member, outcome, scalars[data.tested]) for member in members]
    predictors = np.stack([own, *(member.held_out for member in members)])
    # In correlated images very different maps predict alike, and a mixture would blur a focal one.
    # The marginal likelihood tells focal from dense far sooner than held-out error does.
    evidence = np.array([0, effects.log_evidence(), ridge.log_evidence])
    favourite = int(evidence.argmax()) or None
    weights = stacking_weights(predictors, outcome, _TUNED, binary)
    # It knows nothing of ST-CAR, though, which ridge must outdo in held-out subjects too.
    if favourite in (1, weights.argmax()):
        weights = stacking_weights(predictors, outcome, _TUNED, binary, favourite)
    return Stack(weights, members, weights @ predictors)


def _gamma(data: LinearData, scalars: np.ndarray) -> np.ndarray:
    return data.outcome @ scalars / len(scalars)


def _as_logistic(member: Member, outcome: np.ndarray, scalars: np.ndarray) -> Member:
    """A linear fit to 0 and 1, on the logit scale.

    As in linear discriminant analysis, the logit's slopes are the linear ones over the residual
    variance. The scalar terms are then fitted again, by logistic regression.
    """
    factor = 1 / max(np.mean((outcome - member.held_out) ** 2), 1e-3)
    offset = factor * (member.held_out - scalars @ member.gamma)

    def loss(gamma: np.ndarray) -> tuple[float, np.ndarray]:
        logit = offset + scalars @ gamma
        value = gamma @ gamma / (2 * SCALAR_SD**2) + np.sum(
            np.logaddexp(0, logit) - outcome * logit
        )
        return value, gamma / SCALAR_SD**2 + (special.expit(logit) - outcome) @ scalars

    gamma = member.gamma
    if gamma.size:
        gamma = optimize.minimize(loss, np.zeros_like(gamma), jac=True).x
    return member._replace(
        mean=factor * member.mean,
        draw=lambda rng, number: factor * member.draw(rng, number),
        held_out=offset + scalars @ gamma,
        gamma=gamma,
    )
