"""The factors' ridge regression on the predictors, η*_k = xα*_k + ε_k, for the x of `features`.

With α* integrated out, η*_k ~ N(0, C/φ_k²), where C = I + xxᵀ. All factors share the Cholesky
`root` of C, or of I + xᵀx if that is smaller.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import betaln

from imagereg.components.marginal_ridge import MarginalRidge
from imagereg.models.sblf.draws import Variates, metropolis
from imagereg.models.sblf.program import Data, State, features, predictor_scales, summed_images


def selection_density(state: State, data: Data, design: Array) -> tuple[Array, Array]:
    """log p(γ, log σ_α | η*, ν) up to a constant, with α*, φ and ω integrated out, and the root."""

    def evidence(factor: Array) -> tuple[Array, Array]:
        return MarginalRidge.of(design, factor).evidence(1.0, jnp.ones(()))

    # Each factor's is −η*ᵀC⁻¹η*/2 − volume.
    given_precision, root = jax.vmap(evidence, 1, (0, None))(state.factors)
    volume = jnp.log(jnp.diag(root)).sum()
    each = volume + (1 + len(design) / 2) * jnp.log(data.rate - (given_precision + volume))
    counts = np.arange(len(state.included) + 1)
    prior = jnp.sum(betaln(1 + counts, 1 + counts[::-1]) * (counts == state.included.sum()))
    return prior - jnp.log(state.scales + 1 / state.scales).sum() - each @ data.active, root


def draw_weights(
    noise: Array, state: State, design: Array, root: Array
) -> Float[Array, "feature factor"]:
    """α* | rest, from standard normal noise. Without noise, its mean."""

    def draw(normals: Array, factor: Array) -> Array:
        return MarginalRidge.of(design, factor).transform(normals, jnp.ones(()), root)[0]

    return jax.vmap(draw, 1, 1)(noise / jnp.sqrt(state.precision), state.factors)


def factor_squares(state: State, design: Array, root: Array) -> Float[Array, "factor factor"]:
    """η*ᵀC⁻¹η*."""
    mean = draw_weights(jnp.zeros_like(state.weights), state, design, root)
    residual = state.factors - design @ mean
    return residual.T @ residual + mean.T @ mean


def update_selection(
    variates: Variates, state: State, data: Data
) -> tuple[State, Array, Array, Array]:
    """Metropolis moves that flip an indicator, flip two at once, or stretch the scales.

    Also gives the design that they end on, its root, and the share that were accepted.
    """
    size, own_scales = len(state.included), predictor_scales(state)
    step = jnp.arange(data.moves.flips + data.moves.stretches)
    uniform = variates.uniform(4, len(step))
    first, second = jnp.floor(uniform[:2] * size).astype(int)
    flipping = step < data.moves.flips
    # A double flip can swap two predictors that stand in for each other.
    doubled = flipping & (step % 3 == 2) & (first != second)
    flips = (jnp.stack([first, second], axis=1), jnp.stack([flipping, doubled], axis=1))
    # σ_α is known to 5% if there is signal and to a factor of 3 if not, so steps span both.
    lengths = ~flipping * 0.1 * 25 ** uniform[2]
    stretches = jnp.exp(variates.normal(len(step), len(state.scales)) * lengths[:, None])

    def at(point: Any) -> tuple[State, Data, Array]:
        moved = state._replace(included=point[0], scales=point[1])
        return moved, data, features(moved, data, point[2])

    def propose(point: Any, move: Any) -> Any:
        (included, scales, summed), ((indices, used), stretch) = point, move
        changes = used[:, None] * jax.nn.one_hot(indices, size) * (1 - 2 * included)
        for index, weight in zip(indices, (changes * own_scales).sum(axis=1), strict=True):
            summed += weight * data.images.at[index].get(mode="promise_in_bounds")
        return included + changes[0] + changes[1], scales * stretch, summed

    start = state.included, state.scales, summed_images(state, data)
    point, root, accepted = metropolis(
        lambda point: selection_density(*at(point)), propose, start, (flips, stretches), uniform[3]
    )
    moved, _, design = at(point)
    return moved, design, root, accepted
