"""Stochastic gradient ascent on the evidence lower bound.

The optimizer's steps for the components' means are taken in the guide's own sds, which makes them
natural-gradient steps. They go on at full length until the bound stops rising, and then shorten to
nothing, which averages their noise away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from imagereg.inference.optimizers import Optimizer, clip_spikes
from imagereg.models.ping.guide import Fitted
from imagereg.models.ping.held import HeldData
from imagereg.models.ping.prior import is_smoothest
from imagereg.models.ping.program import ScalarData
from imagereg.models.ping.spread import Widths
from imagereg.models.ping.structure import Factors, Normals, Structure

# A product's gradient has heavy tails. Unclipped, one spike widens the guide, which brings more.
STEPS = optax.chain(
    clip_spikes(2.0, lambda gradient: gradient.mean), optax.adam(0.05, b1=0.8, b2=0.98)
)
# Steps over which the bound is averaged.
WINDOW = 50
# How far a step of 1 moves each kind of parameter, so that one learning rate suits them all.
_STEP_SIZES = Factors(
    scores=0.4,
    log_sd=1.0,
    mean=4.0,
    widths=Widths(information=2.0, scales=1.0),  # type: ignore[arg-type]
    twist=0.2,
    noise=0.5,
    coupling=1.0,
)
# The more places there are, the further the widest of their scales strays, so they move less.
_MANY_PLACES = 20_000


class Inputs(NamedTuple):
    data: HeldData | ScalarData
    structure: Structure
    optimizer: Optimizer
    patience: Any  # the steps after which they shorten, even if the bound still rises
    cooling: Any  # the steps over which they shorten


class State(NamedTuple):
    factors: Factors
    position: Factors  # the sum of the optimizer's steps
    memory: Any  # the optimizer's state
    taken: Array
    bounds: Array  # (2, WINDOW): the estimates of the last two windows
    cooled: Array  # steps since they began to shorten
    settled: Array  # whether the bound had stopped rising by then
    # Since then, for the scores and for the white noise: the sums of the means' gradients.
    gradient_sums: tuple[Array, Array]
    gradient_squares: tuple[Array, Array]


def init(factors: Factors, optimizer: Optimizer) -> State:
    position, zero = optax.tree.zeros_like(factors), jnp.zeros((), jnp.int32)
    return State(
        factors=factors,
        position=position,
        memory=optimizer.init(position),
        taken=zero,
        bounds=jnp.zeros((2, WINDOW)),
        cooled=zero,
        settled=zero > 0,
        gradient_sums=(position.scores, position.mean),
        gradient_squares=(position.scores, position.mean),
    )


def update(iteration: Array, state: State, inputs: Inputs) -> tuple[State, Array]:
    """One step. The change is the share of the cooling that is left."""
    data, structure = inputs.data, inputs.structure
    key, probes = (jax.random.fold_in(jax.random.key(seed), state.taken) for seed in (0, 2))
    normals = Normals.draw(key, state.factors)

    def loss(position: Factors) -> Array:
        factors, shift = _moved(state, position)
        shifted = normals._replace(white=normals.white + shift)
        # This has a mean of zero, and cancels most of the noise in the finest scales' gradient.
        control = jnp.vdot(
            factors.widths.scales[0] - state.factors.widths.scales[0], normals.white**2 - 1
        )
        return -Fitted(data, structure, factors).log_weight(shifted, probes) - control

    value, gradient, position, memory = inputs.optimizer.descend(loss, state.position, state.memory)
    left = 1 - state.cooled / inputs.cooling
    position = jax.tree.map(lambda old, new: old + left**2 * (new - old), state.position, position)
    factors = structure.shifted(data.prior, data.plan.components, *_moved(state, position))
    bounds = jnp.append(state.bounds.ravel()[1:], -value).reshape(2, WINDOW)
    due = ((iteration + 1) % WINDOW == 0) & (iteration >= WINDOW) & (state.cooled == 0)
    settled = state.settled | (due & _has_levelled(bounds))
    cooled = state.cooled + (settled | (iteration >= inputs.patience))
    counted = (gradient.scores * (cooled > 0), gradient.mean * (cooled > 0))
    state = State(
        factors=factors,
        position=position,
        memory=memory,
        taken=state.taken + 1,
        bounds=bounds,
        cooled=cooled,
        settled=settled,
        gradient_sums=optax.tree.add(state.gradient_sums, counted),
        gradient_squares=optax.tree.add(state.gradient_squares, optax.tree.mul(counted, counted)),
    )
    return state, jnp.where(jnp.isfinite(value), 1 - cooled / inputs.cooling, jnp.nan)


def recent_bound(state: State, inputs: Inputs) -> Array:
    """The mean of the last window's estimates."""
    return state.bounds[1].sum() / jnp.clip(state.taken, 1, WINDOW)


def drift(state: State) -> tuple[float, float]:
    """The squared t of the mean gradient: the largest for the scores, and the white noise's mean.

    At an optimum both are about 1. A bound can also stop rising because the steps are too short.
    As in any bounded problem, a smoothness that presses on its limit keeps a gradient, and is done.
    """
    sums, squares = jax.device_get((state.gradient_sums, state.gradient_squares))
    scores, white = (total**2 / own.clip(1e-30) for total, own in zip(sums, squares, strict=True))
    scores[:, 2] *= ~(is_smoothest(np.asarray(state.factors.scores)) & (sums[0][:, 2] < 0))
    return float(scores.max()), float(white.sum() / max(white.size, 1))


def _moved(state: State, position: Factors) -> tuple[Factors, Array]:
    """The factors at a position, and apart from them the step of the means."""
    sizes = _STEP_SIZES
    if position.mean.shape[-1] > _MANY_PLACES:
        sizes = sizes._replace(widths=sizes.widths._replace(scales=sizes.widths.scales / 2))
    steps = jax.tree.map(
        lambda size, new, old: optax.tree.scale(size, optax.tree.sub(new, old)),
        *(sizes, position, state.position),
    )
    return optax.tree.add(state.factors, steps)._replace(mean=state.factors.mean), steps.mean


def _has_levelled(bounds: Array) -> Array:
    """Whether the last window's gain is within its standard error."""
    noise = jnp.sqrt(jnp.mean(jnp.diff(bounds[1]) ** 2) / WINDOW)
    return bounds[1].mean() - bounds[0].mean() < noise
