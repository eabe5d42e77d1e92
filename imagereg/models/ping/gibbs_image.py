"""The Gibbs sweep for an image outcome, on any of the three paths."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from imagereg.inference.conjugate_gradients import Effort
from imagereg.inference.hamiltonian import Position, trajectory
from imagereg.inference.metropolis import learning_rate
from imagereg.inference.sampler import Sampler
from imagereg.models.ping import conditioning, hyper, noise
from imagereg.models.ping.conditioning import ErrorLaw, Split, large_scale
from imagereg.models.ping.hyper import Map
from imagereg.models.ping.noise import NoiseState
from imagereg.models.ping.program import ImageData, image_mean, image_values
from imagereg.runtime.batching import in_turn_if_large
from imagereg.spatial.covariance import Circulant, Covariance
from imagereg.spatial.matern import Torus, embed, restrict

# Beside the solves a step on a torus is cheap. Elsewhere it costs as much as a component.
_SPECTRAL_MOVES = hyper.Moves(ladder=(0.5, 5.0, 50.0), steps=5)
_DIRECT_MOVES = hyper.Moves(ladder=(0.3, 10.0), steps=2)
_MOST_LEAPFROG_STEPS = 100


class State(NamedTuple):
    maps: Map  # stacked over terms
    fields: Array  # (term, site)
    level: Array  # (adjuster, location)
    errors: Array  # (subject, site): Zγ + ε, which with the mean gives the completed images
    effects: Array  # (subject, spline): γ
    noise: NoiseState
    imputed: Array  # how many subjects have had their turn
    rate: Array


class Info(NamedTuple):
    log_likelihood: Array
    solver_iterations: Array
    solver_failures: Array


def init(key: PRNGKeyArray, data: ImageData) -> State:
    space, keys = data.prior.space, jax.random.split(key, len(data.weights))
    moves = len((_SPECTRAL_MOVES if isinstance(space, Torus) else _DIRECT_MOVES).ladder)
    maps = jax.vmap(
        lambda key, scores, guess: hyper.first_map(
            key, data.prior, scores, guess, data.plan.components, moves
        )
    )(keys, data.start, data.guess)
    first = noise.first_noise(data)
    return State(
        maps=maps,
        fields=jnp.zeros((len(keys), space.size)),
        level=jnp.zeros((data.adjusters.shape[1], len(space.index))),
        errors=jnp.zeros(data.outcome.shape),
        effects=jnp.zeros((len(data.outcome), len(first.precision_root))),
        noise=first,
        imputed=jnp.zeros((), jnp.int32),
        rate=jnp.zeros(()),
    )


def sweep(key: PRNGKeyArray, state: State, data: ImageData) -> tuple[State, Info]:
    keys = jax.random.split(key, 4)
    residual = data.outcome - image_mean(data, state.fields, state.level)
    state = state._replace(errors=jnp.where(data.observed, residual, state.errors))
    law = noise.errors_law(data, state.noise)
    state, effort = update_maps(keys[0], state, data, law)
    state, more = update_unseen(keys[1], state, data, law)
    small_scale = state.errors - large_scale(data, state.effects)
    moved = noise.update(keys[2], data, state.noise, small_scale, state.effects, state.rate)
    law = noise.errors_law(data, moved)
    state = update_level(keys[3], state._replace(noise=moved, rate=jnp.zeros(())), data, law)
    return state, Info(noise.log_likelihood(data, moved, law, state.errors), *effort.plus(more))


def update_maps(
    key: PRNGKeyArray, state: State, data: ImageData, law: ErrorLaw
) -> tuple[State, Effort]:
    """Each term's components and hyperparameters, from the images' part that bears on it."""
    total = law.total(data)

    def one_term(carry: Split, inputs: tuple[Any, ...]) -> tuple[Split, Any]:
        key, term, field, direction, weights = inputs
        whole = (carry.errors, carry.effects)
        errors, effects = whole if direction is None else (direction.T @ part for part in whole)
        target = errors + weights * field
        if isinstance(total, Circulant):
            term, field, new = spectral_term(
                key, data, law, term, weights=weights, target=target, rate=state.rate
            )
        else:
            term, field = direct_term(
                key, data, total, term, weights=weights, target=target, rate=state.rate
            )
            new = Split(target - weights * field, effects, Effort.none())
        if direction is not None:
            new = new._replace(
                errors=carry.errors + direction * (new.errors - errors),
                effects=carry.effects + direction * (new.effects - effects),
            )
        term = hyper.learn_information(term, field, jnp.sum(weights**2, axis=0), state.rate)
        return new._replace(effort=carry.effort.plus(new.effort)), (term, field)

    keys = jax.random.split(key, len(data.weights))
    inputs = (keys, state.maps, state.fields, data.directions, data.weights)
    start = Split(state.errors, state.effects, Effort.none())
    (errors, effects, effort), (maps, fields) = jax.lax.scan(one_term, start, inputs)
    return state._replace(maps=maps, fields=fields, errors=errors, effects=effects), effort


def spectral_term(
    key: PRNGKeyArray,
    data: ImageData,
    law: ErrorLaw,
    term: Map,
    *,
    weights: Array,
    target: Array,
    rate: Array,
) -> tuple[Map, Array, Split]:
    """Components by conjugate gradients, then everything given the noise that they drew."""
    prior, space, components = data.prior, data.prior.space, data.plan.components
    keys, root = jax.random.split(key, components + 3), prior.root(term.scores, components)
    inside = embed(space, jnp.ones(len(space.index), bool))

    def redraw(component: Array, carry: tuple[Array, Array, Split]) -> tuple[Array, Array, Split]:
        white, fields, before = carry
        gain = weights * hyper.product_without(fields, component)
        new, split = conditioning.draw_spectral(
            keys[component], data, law, root=root, gain=gain, target=target, inside=inside
        )
        fields = fields.at[component].set(space.colour(root, new))
        split = split._replace(effort=before.effort.plus(split.effort))
        return white.at[component].set(new), fields, split

    blank = Split(target, jnp.zeros((len(target), len(law.effects_root))), Effort.none())
    start = (term.white, space.colour(root, term.white), blank)
    white, _, split = jax.lax.fori_loop(0, components, redraw, start)
    completed = jnp.where(inside, target, split.errors)
    small_scale = completed - large_scale(data, split.effects)

    def log_likelihood(field: Array) -> Array:
        return -law.noise.quadratic(small_scale - weights * field).sum() / 2

    assert isinstance(law.noise, Circulant)
    precision = jnp.sum(weights**2) / len(space.index) / law.noise.spectrum
    term = term._replace(white=hyper.rebalance(keys[-1], white))
    term = hyper.move_scores(
        keys[-2], prior, term, log_likelihood, precision=precision, moves=_SPECTRAL_MOVES, rate=rate
    )
    move = in_turn_if_large(_hamiltonian_move, target)
    term = move(keys[-3], term, (prior, law.noise, weights, small_scale), rate)
    field = prior.field(term.scores, term.white)
    return term, field, split._replace(errors=completed - weights * field)


def _hamiltonian_move(key: PRNGKeyArray, term: Map, given: Any, rate: Array) -> Map:
    """Move all components and hyperparameters at once, along the ridges where β changes little."""

    def misfit(position: Position, given: Any) -> Array:
        prior, noise, weights, target = given
        residual = target - weights * prior.field(*position)
        return prior.space.transform(residual) * jax.lax.rsqrt(noise.spectrum)

    start, num_steps = (
        (term.scores, term.white),
        min(math.isqrt(term.white.shape[1]), _MOST_LEAPFROG_STEPS),
    )
    (scores, white), tuning = trajectory(
        key, misfit, given, start, tuning=term.tuning, num_steps=num_steps, rate=rate
    )
    return term._replace(scores=scores, white=white, tuning=tuning)


def direct_term(
    key: PRNGKeyArray,
    data: ImageData,
    total: Covariance,
    term: Map,
    *,
    weights: Array,
    target: Array,
    rate: Array,
) -> tuple[Map, Array]:
    """Components by Cholesky factors, then hyperparameters, with γ integrated out."""
    prior, components = data.prior, data.plan.components
    keys, root = jax.random.split(key, components + 2), prior.root(term.scores, components)
    information = conditioning.direct_information(total, weights)
    shift = jnp.sum(weights * total.solve(target), axis=0)

    def redraw(component: Array, white: Array) -> Array:
        basis = hyper.product_without(prior.space.colour(root, white), component)[:, None] * root
        new = conditioning.draw_direct(keys[component], information(basis), shift @ basis)
        return white.at[component].set(new)

    def log_likelihood(field: Array) -> Array:
        return shift @ field - information(field[:, None])[0, 0] / 2

    white = hyper.rebalance(keys[-1], jax.lax.fori_loop(0, components, redraw, term.white))
    precision = jnp.sum(weights**2) / len(shift) / jnp.exp(total.log_determinant() / len(shift))
    term = term._replace(white=white)
    term = hyper.move_scores(
        keys[-2], prior, term, log_likelihood, precision=precision, moves=_DIRECT_MOVES, rate=rate
    )
    return term, prior.field(term.scores, term.white)


def update_unseen(
    key: PRNGKeyArray, state: State, data: ImageData, law: ErrorLaw
) -> tuple[State, Effort]:
    """Subjects' γ, and their errors where nothing was observed.

    On a torus that is a solve each, so subjects take turns once all have been imputed.
    """
    if not isinstance(data.prior.space, Torus):
        if data.splines is None and not data.plan.gaps:
            return state, Effort.none()
        split = conditioning.impute(key, data, law, state.errors, data.observed)
        return state._replace(errors=split.errors, effects=split.effects), split.effort

    def one_subject(turn: Array, carry: Split) -> Split:
        row = turn % len(data.outcome)
        new = conditioning.impute(
            jax.random.fold_in(key, turn), data, law, carry.errors[row][None], data.observed[row]
        )
        return Split(
            carry.errors.at[row].set(new.errors[0]),
            carry.effects.at[row].set(new.effects[0]),
            carry.effort.plus(new.effort),
        )

    end = jnp.maximum(state.imputed + data.imputations, len(data.outcome)).astype(jnp.int32)
    start = Split(state.errors, state.effects, Effort.none())
    errors, effects, effort = jax.lax.fori_loop(state.imputed, end, one_subject, start)
    return state._replace(errors=errors, effects=effects, imputed=end), effort


def update_level(key: PRNGKeyArray, state: State, data: ImageData, law: ErrorLaw) -> State:
    """The adjusters' maps. Their prior is flat, so the errors along them keep their own prior."""
    basis = data.adjusters
    if not basis.shape[1]:
        return state
    small_scale, effects = law.draw(key, basis.shape[1])
    change = small_scale + large_scale(data, effects) - basis.T @ state.errors
    return state._replace(
        level=state.level - restrict(data.prior.space, change),
        errors=state.errors + basis @ change,
        effects=state.effects + basis @ (effects - basis.T @ state.effects),
    )


def record(state: State, data: ImageData) -> dict[str, Array]:
    return image_values(data, state.maps.scores, state.fields, state.level, state.noise.scores)


def summarise(state: State, data: ImageData) -> dict[str, Array]:
    errors = restrict(data.prior.space, state.errors)
    return {"noise_variance": jnp.mean(errors**2, axis=0)}


def sites(state: State, data: ImageData) -> dict[str, Array]:
    """The program's latent sites. The data must be concrete, since it shapes `unseen`."""
    values = {"scores": state.maps.scores, "white": state.maps.white, "level": state.level}
    values["noise_scores"] = state.noise.scores
    if data.splines is not None:
        root = state.noise.precision_root
        values |= {"effects": state.effects, "effects_precision": root @ root.T}
        values["spread_score"] = state.noise.spread_score[0]
    with jax.ensure_compile_time_eval():
        gaps = jnp.nonzero(jnp.logical_not(data.observed))
    if len(gaps[0]):
        values["unseen"] = (state.errors - large_scale(data, state.effects))[gaps]
    return values


def adapt(state: State, info: Info, iteration: Array, data: ImageData) -> State:
    return state._replace(rate=learning_rate(iteration))


SAMPLER = Sampler(init, sweep, record, sites, summarise, adapt)
