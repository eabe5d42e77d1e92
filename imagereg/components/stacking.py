"""Weights for several fits of one outcome, from their predictions of held-out subjects."""

import itertools

import numpy as np
from scipy import special, stats

_STEPS = 10
_LEAST_WEIGHT = 0.1
_LEVEL = 0.01


def stacking_weights(
    predictors: np.ndarray,
    outcome: np.ndarray,
    tuned: np.ndarray,
    binary: bool = False,
    favourite: int | None = None,
) -> np.ndarray:
    """Weights that sum to 1, for (fit, subject) predictions, or logits if `binary`.

    This is stacking (Yao, Vehtari, Simpson and Gelman 2018). The best weights are noisy, so these
    are their average under the held-out likelihood, less any that is negligible. `tuned` counts
    the parameters that each fit chose on the same subjects, which Mallows's penalty allows for.
    A `favourite` takes all the weight, unless a likelihood-ratio test finds a mixture better.
    """
    shares = itertools.product(range(_STEPS + 1), repeat=len(predictors))
    grid = np.array([own for own in shares if sum(own) == _STEPS]) / _STEPS
    mixed = grid @ predictors
    if binary:
        deviance = -2 * special.log_expit((2 * outcome - 1) * mixed).sum(axis=1)
    else:
        deviance = len(outcome) * np.log(np.square(outcome - mixed).sum(axis=1) + 1e-300)
    deviance += 2 * grid @ tuned
    if favourite is not None:
        alone = grid[:, favourite].argmax()
        if stats.chi2.sf(deviance[alone] - deviance.min(), len(predictors) - 1) > _LEVEL:
            return grid[alone]
    weights = special.softmax(-deviance / 2) @ grid
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum()
