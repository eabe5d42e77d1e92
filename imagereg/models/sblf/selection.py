"""The factors' regression on the predictors, with its coefficients α* integrated out.

Then η*_k ~ N(0, C/φ_k²), where C = I + xxᵀ for the design x of `features`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import betaln

from imagereg.models.sblf.program import (
    Data,
    Moves,
    Ridge,
    State,
    features,
    predictor_scales,
    summed_images,
)
from imagereg.models.sblf.variates import cholesky, metropolis, solve_root


def ridge(state: State, data: Data, summed: Array | None = None) -> Ridge:
    """Factorise the state's design. `summed` is the result of `summed_images`, if it is at hand."""
    summed = summed_images(state, data) if summed is None else summed
    design = features(state, data, summed)
    short = design if _is_wide(design) else design.T
    gram = jnp.einsum("if,jf->ij", short, short)
    return Ridge(summed, cholesky(gram + jnp.eye(len(gram))))


def refreshed(state: State, data: Data, moved: Array) -> State:
    """The state with a new `ridge`, if its design has `moved`."""

    def refresh(carry: tuple[Array, Ridge]) -> tuple[Array, Ridge]:
        # The barrier stops the compiler from lifting the work out of the loop.
        _, included = jax.lax.optimization_barrier((carry[0], state.included))
        return jnp.array(False), ridge(state._replace(included=included), data)

    # Under `vmap` a `cond` takes both branches, but a loop runs only while some chain needs it.
    _, fresh = jax.lax.while_loop(lambda carry: carry[0], refresh, (moved, state.ridge))
    return state._replace(ridge=fresh)


def whitened_factors(state: State, data: Data) -> Float[Array, "_ factor"]:
    """W, for which WᵀW = η*ᵀC⁻¹η*."""
    design = features(state, data, state.ridge.summed)
    if _is_wide(design):
        return solve_root(state.ridge.root, state.factors)
    fit = ridge_fit(design, state.ridge.root, state.factors)
    return jnp.concatenate([state.factors - design @ fit, fit])


def ridge_fit(design: Array, root: Array, values: Array) -> Float[Array, "feature factor"]:
    """(I + xᵀx)⁻¹xᵀ · values."""

    def solve(right: Array) -> Array:
        return solve_root(root, solve_root(root, right), transposed=True)

    return (solve(values).T @ design).T if _is_wide(design) else solve(design.T @ values)


def selection_density(state: State, data: Data) -> tuple[Array, Array]:
    """log p(γ, log σ_α | η*, ν) up to a constant, with α*, φ and w integrated out.

    Also gives the `whitened_factors`.
    """
    included, scales, white = state.included, state.scales, whitened_factors(state, data)
    each = jnp.log(jnp.diag(state.ridge.root)).sum()
    each += (1 + len(state.factors) / 2) * jnp.log(data.rate + jnp.square(white).sum(axis=0) / 2)
    counts = np.arange(len(included) + 1)
    prior = jnp.sum(betaln(1 + counts, 1 + counts[::-1]) * (counts == included.sum()))
    return prior - jnp.log(scales + 1 / scales).sum() - each @ data.active, white


def update_selection(
    noise: Array, uniform: Array, moves: Moves, state: State, data: Data
) -> tuple[State, Float[Array, "factor factor"], Array]:
    """Metropolis moves that flip an indicator, flip two at once, or stretch the scales.

    Also gives η*ᵀC⁻¹η* and the share of the moves that were accepted.
    """
    size, own_scales = len(state.included), predictor_scales(state)
    step = jnp.arange(moves.flips + moves.stretches)
    first, second = jnp.floor(uniform[:2] * size).astype(int).clip(max=size - 1)
    flipping = step < moves.flips
    # A double flip can swap two predictors that stand in for each other.
    doubled = flipping & (step % 3 == 2) & (first != second)
    flips = (jnp.stack([first, second], axis=1), jnp.stack([flipping, doubled], axis=1))
    # σ_α is known to 5% if there is signal and to a factor of 3 if not, so steps span both.
    stretches = jnp.exp(noise * (~flipping * 0.1 * 25 ** uniform[2])[:, None])

    def at(point: Any) -> State:
        return state._replace(included=point[0], scales=point[1], ridge=point[2])

    def propose(point: Any, move: Any) -> Any:
        included, scales, (summed, _) = point
        (indices, used), stretch = move
        changes = used[:, None] * jax.nn.one_hot(indices, size) * (1 - 2 * included)
        for index, weight in zip(indices, (changes * own_scales).sum(axis=1), strict=True):
            summed += weight * data.images.at[index].get(mode="promise_in_bounds")
        included, scales = included + changes[0] + changes[1], scales * stretch
        return included, scales, ridge(at((included, scales, None)), data, summed)

    start = ((state.included, state.scales, state.ridge), *selection_density(state, data))
    point, white, accepted = metropolis(
        lambda point: selection_density(at(point), data),
        propose,
        start,
        (flips, stretches),
        uniform[3],
    )
    return at(point), white.T @ white, accepted


def _is_wide(design: Array) -> bool:
    return design.shape[0] <= design.shape[1]
