"""The Gibbs sweep for an image outcome whose noise is held. It starts from the variational fit.

A sweep draws one component of all the maps from its exact conditional, and then moves everything
along a trajectory that the guide shapes. The guide sets only how fast the chain mixes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from imagereg.inference.conjugate_gradients import Effort, refined_solve, single_precision
from imagereg.inference.hamiltonian import Position, guided_trajectory
from imagereg.inference.metropolis import learning_rate
from imagereg.inference.sampler import Sampler
from imagereg.models.ping import held, hyper
from imagereg.models.ping.guide import Fitted
from imagereg.models.ping.held import HeldData
from imagereg.models.ping.structure import Factors, Normals, Structure
from imagereg.runtime.batching import each, in_turn_if_large

_LEAPFROG_STEPS = 24


class Data(NamedTuple):
    held: HeldData
    structure: Structure
    factors: Factors
    tolerance: Any
    max_iterations: Any

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.held, self.structure, self.factors)


class State(NamedTuple):
    scores: Array  # (term, 3)
    white: Array  # (term, component, rank)
    fields: Array  # (term, site)
    normals: dict[str, Array]  # those of the level and the dense part
    turn: Array  # the component to draw next
    step_size: Array
    rate: Array


class Info(NamedTuple):
    log_likelihood: Array
    solver_iterations: Array
    solver_failures: Array
    acceptance_rate: Array
    step_size: Array


def init(key: PRNGKeyArray, data: Data) -> State:
    draw = data.fitted.transform(Normals.draw(key, data.factors))
    normals, turn = _free_normals(key, data.held), jnp.zeros((), jnp.int32)
    return State(
        scores=draw.scores,
        white=draw.white,
        fields=draw.product,
        normals=normals,
        turn=turn,
        step_size=jnp.array(0.05),
        rate=jnp.zeros(()),
    )


def sweep(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
    keys = jax.random.split(key, 3)
    state, effort = _by_chain(draw_component, state, data)(keys[0], state, data)
    state, acceptance_rate = _by_chain(_hamiltonian_move, state, data)(keys[1], state, data)
    turn = (state.turn + 1) % data.held.plan.components
    state = state._replace(normals=_free_normals(keys[2], data.held), turn=turn, rate=jnp.zeros(()))
    densities = held.complete(data.held, state.scores, state.fields, state.normals)[1]
    return state, Info(
        densities, effort.iterations, effort.failures, acceptance_rate, state.step_size
    )


def _by_chain(block: Callable[..., Any], state: State, data: Data) -> Callable[..., Any]:
    if data.structure.factors_matrices:
        return jax.custom_batching.sequential_vmap(block)
    return in_turn_if_large(block, state.fields)


def draw_component(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Effort]:
    """One component's white noise, by solving (I + JᵀJ) x = Jᵀ(y + e) + z for normal e and z.

    The guide's covariance preconditions it. As I + JᵀJ exceeds I, the residual bounds the error
    in conditional sds.
    """
    prior, keys = data.held.prior, jax.random.split(key)
    root = jax.vmap(lambda scores: prior.root(scores, state.white.shape[1]))(state.scores)
    colours = jax.vmap(prior.space.colour)(root, state.white)
    others = jax.vmap(hyper.product_without, (0, None))(colours, state.turn)
    exact = _Conditional(data.held, root, others)
    fast, structure, factors = single_precision((exact, data.structure, data.factors))
    shared = jax.tree.map(lambda leaf: leaf[:, 0], factors.widths)

    def spread(normals: Array) -> Array:
        apply = partial(structure.spread.apply, fast.data.prior.space)
        return each(apply, fast.root, shared, normals, in_turn=structure.factors_matrices)[0]

    def precondition(residual: Array) -> Array:
        return spread(jax.vjp(spread, residual)[1](residual)[0])

    rows = data.held.whitening.apply(data.held.rows)
    target = exact.transpose(rows + jax.random.normal(keys[0], rows.shape))
    target += jax.random.normal(keys[1], target.shape)
    threshold = data.tolerance**2 * target.size
    new, effort = refined_solve(
        exact.precision, fast.precision, precondition, target, threshold, data.max_iterations
    )
    fields = others * jax.vmap(prior.space.colour)(root, new)
    return state._replace(white=state.white.at[:, state.turn].set(new), fields=fields), effort


class _Conditional(NamedTuple):
    """J takes a component's (term, rank) white noise to the whitened rows."""

    data: HeldData
    root: Array
    others: Array

    def apply(self, white: Array) -> Array:
        fields = self.others * jax.vmap(self.data.prior.space.colour)(self.root, white)
        return self.data.whitening.apply(self.data.signal(fields))

    def transpose(self, rows: Array) -> Array:
        zero = jnp.zeros((len(self.root), self.data.prior.space.rank), rows.dtype)
        return jax.vjp(self.apply, zero)[1](rows)[0]

    def precision(self, white: Array) -> Array:
        return white + self.transpose(self.apply(white))


def _hamiltonian_move(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Array]:
    start = data.structure.undo(data.held.prior, data.factors, state.scores, state.white)
    position, step_size, acceptance_rate = guided_trajectory(
        key,
        _log_weight,
        data.fitted,
        (start.scores, start.white),
        step_size=state.step_size,
        num_steps=_LEAPFROG_STEPS,
        rate=state.rate,
    )
    draw = data.fitted.transform(Normals(*position, start.noise))
    moved = state._replace(
        scores=draw.scores, white=draw.white, fields=draw.product, step_size=step_size
    )
    return moved, acceptance_rate


def _log_weight(position: Position, fitted: Fitted) -> Array:
    return fitted.log_weight(Normals(*position, fitted.factors.noise[0]))


def _free_normals(key: PRNGKeyArray, data: HeldData) -> dict[str, Array]:
    shapes = enumerate(data.normal_shapes().items())
    return {
        name: jax.random.normal(jax.random.fold_in(key, k), shape) for k, (name, shape) in shapes
    }


def record(state: State, data: Data) -> dict[str, Array]:
    return held.complete(data.held, state.scores, state.fields, state.normals)[0]


def sites(state: State, data: Data) -> dict[str, Array]:
    return {"scores": state.scores, "white": state.white} | state.normals


def adapt(state: State, info: Info, iteration: Array, data: Data) -> State:
    return state._replace(rate=learning_rate(iteration))


SAMPLER = Sampler(init, sweep, record, sites, adapt=adapt)
