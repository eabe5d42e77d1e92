"""A Matérn correlation with a nugget and a broader part, as a function of standard normal scores.

The scores are those of the sd, the range, the smoothness and the nugget, and then of the broad
part's share and range.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision
from imagereg.spatial.matern import Matern, from_scores

# Smooth noise would make the masked systems too ill-conditioned to solve. The floor is a share of
# the residuals' variance: as a share of the model's own, it would drag that variance down.
LEAST_NUGGET = 0.01


def noise_parameters(typical_range: Any, scores: Array) -> tuple[Array, Matern]:
    """The sd of an image outcome's noise ε, and its correlation."""
    free = jnp.exp(2 * scores[0])
    nugget = (LEAST_NUGGET + free * jax.nn.sigmoid(2 * scores[3])) / (LEAST_NUGGET + free)
    return jnp.sqrt(LEAST_NUGGET + free), from_scores(scores, typical_range)._replace(nugget=nugget)


def broad_part(fine: Matern, scores: Array) -> Matern:
    """An exponential correlation, of a longer range than the fine part's."""
    return Matern(fine.range * (1 + jnp.exp(1 + scores[5])), 0.5, fine.nugget)


def broad_share(scores: Array) -> Array:
    """The broad part's share of the correlated noise."""
    return jax.nn.sigmoid(2 * scores[4] - 2)


def likeliest_scores(misfit: Callable[..., Any], given: Any, **options: float) -> np.ndarray:
    """The noise's six scores at the least `misfit`, which gives its value and its gradient."""
    with precision("float64"):
        given = to_device(given)
        found = optimize.minimize(
            lambda scores: jax.device_get(misfit(scores, *given)),
            np.zeros(6),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-4, 4)] * 6,
            options=options,
        )
    # Rounded, so that the fit does not depend on the last bits of the search.
    return np.round(found.x, 2)
