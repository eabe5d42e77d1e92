"""The Gibbs sweep for a scalar outcome.

Given the others, a component is a ridge regression on its white noise. It is drawn through the
smaller of its two Gram matrices, and is integrated out while the hyperparameters move.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from imagereg.inference.batching import in_turn_if_large
from imagereg.inference.metropolis import learning_rate, random_walk
from imagereg.inference.sampler import Sampler
from imagereg.models.ping import hyper
from imagereg.models.ping.hyper import Map
from imagereg.models.ping.program import ScalarData, noise_sd, scalar_values
from imagereg.models.ping.ridge import Ridge

# Multiples of the information, for the cheap moves and for the one with a component integrated out.
_MOVES = hyper.Moves(ladder=(0.03,), steps=3)
_COLLAPSED = 0.01
_SIZE_STEPS = 2


class State(NamedTuple):
    maps: Map  # stacked over terms
    fields: Array  # (term, site)
    noise_score: Array
    scalars: Array
    proposal: Array  # (term, 2, 2), for σ and the noise
    rate: Array


class Info(NamedTuple):
    log_likelihood: Array


def init(key: PRNGKeyArray, data: ScalarData) -> State:
    terms, components = len(data.images), data.plan.components
    guess, moves = jnp.full(data.prior.space.size, data.prior.scale), len(_MOVES.ladder) + 1
    maps = jax.vmap(
        lambda key: hyper.first_map(key, data.prior, jnp.zeros(3), guess, components, moves)
    )(jax.random.split(key, terms))
    fields, scalars = jnp.zeros((terms, data.prior.space.size)), jnp.zeros(data.scalars.shape[1])
    proposal = jnp.tile(0.1 * jnp.eye(2), (terms, 1, 1))
    return State(maps, fields, jnp.zeros(()), scalars, proposal, jnp.zeros(()))


def sweep(key: PRNGKeyArray, state: State, data: ScalarData) -> tuple[State, Info]:
    """Update each image's map with the scalar terms integrated out, and then those."""
    return in_turn_if_large(_sweep, data.images)(key, state, data)


def _sweep(key: PRNGKeyArray, state: State, data: ScalarData) -> tuple[State, Info]:
    keys = jax.random.split(key, len(data.images) + 1)

    def one_term(carry: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        (residual, noise_score), (key, term, field, proposal, images) = carry, inputs
        target = residual + images @ field
        term, field, noise_score, proposal = update_term(
            key,
            data,
            term,
            images=images,
            target=target,
            noise_score=noise_score,
            proposal=proposal,
            rate=state.rate,
        )
        return (target - images @ field, noise_score), (term, field, proposal)

    subjects = len(data.outcome)
    fitted = data.outcome @ data.scalars / subjects
    residual = data.outcome - data.scalars @ fitted
    residual -= jnp.einsum("tns,ts->n", data.images, state.fields)
    inputs = (keys[1:], state.maps, state.fields, state.proposal, data.images)
    (residual, noise_score), (maps, fields, proposal) = jax.lax.scan(
        one_term, (residual, state.noise_score), inputs
    )
    sd = noise_sd(noise_score)
    deviation = sd / subjects**0.5 * jax.random.normal(keys[0], fitted.shape)
    log_likelihood = jax.scipy.stats.norm.logpdf(residual, data.scalars @ deviation, sd)
    state = State(maps, fields, noise_score, fitted + deviation, proposal, jnp.zeros(()))
    return state, Info(log_likelihood - jnp.log(data.units.outcome))


def update_term(
    key: PRNGKeyArray,
    data: ScalarData,
    term: Map,
    *,
    images: Array,
    target: Array,
    noise_score: Array,
    proposal: Array,
    rate: Array,
) -> tuple[Map, Array, Array, Array]:
    """One map, its hyperparameters and the noise."""
    prior, space, components = data.prior, data.prior.space, data.plan.components
    keys = jax.random.split(key, 5 + components)
    weight = jnp.sum(images**2, axis=0)
    precision = weight.sum() / len(space.index) / noise_sd(noise_score) ** 2

    def log_likelihood(field: Array) -> Array:
        return -jnp.sum((target - images @ field) ** 2) / (2 * noise_sd(noise_score) ** 2)

    term = hyper.move_scores(
        keys[0], prior, term, log_likelihood, precision=precision, moves=_MOVES, rate=rate
    )
    # The components are exchangeable, and take turns at being integrated out.
    others = jnp.roll(hyper.rebalance(keys[1], term.white), 1, axis=0)[1:]
    information = _COLLAPSED * term.information * precision
    carry = hyper.partly_centred(prior, term.scores, others, components, information)

    def collapsed(scores: Array) -> tuple[Array, Any]:
        log_prior, root, white = carry(scores)
        ridge = Ridge.of(space.pull(root, images * space.colour(root, white).prod(axis=0)), target)
        return log_prior + ridge.evidence(1.0, noise_sd(noise_score))[0], (white, ridge)

    shape = random_walk(keys[2], collapsed, term.scores, term.proposals[-1], 1, rate)
    others, ridge = shape.extra

    def sizes(pair: Array) -> tuple[Array, Any]:
        gain = prior.amplitude(pair) / prior.amplitude(shape.position)
        evidence, factor = ridge.evidence(gain, noise_sd(pair[1]))
        freed = data.scalars.shape[1] * jnp.log(noise_sd(pair[1]))
        return evidence + freed - pair @ pair / 2, (gain, factor)

    pair = jnp.stack([shape.position[0], noise_score])
    size = random_walk(keys[3], sizes, pair, proposal, _SIZE_STEPS, rate)
    scores, sd = shape.position.at[0].set(size.position[0]), noise_sd(size.position[1])
    white = jnp.vstack([ridge.draw(keys[4], size.extra[0], sd, size.extra[1]), others])
    root = prior.root(scores, components)

    def redraw(component: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        white, fields = carry
        ridge = Ridge.of(
            space.pull(root, images * hyper.product_without(fields, component)), target
        )
        new = ridge.draw(keys[5 + component], 1.0, sd, ridge.evidence(1.0, sd)[1])
        return white.at[component].set(new), fields.at[component].set(space.colour(root, new))

    white, fields = jax.lax.fori_loop(1, components, redraw, (white, space.colour(root, white)))
    proposals = term.proposals.at[-1].set(shape.proposal)
    term = term._replace(scores=scores, white=white, proposals=proposals)
    field = fields.prod(axis=0)
    return (
        hyper.learn_information(term, field, weight, rate),
        field,
        size.position[1],
        size.proposal,
    )


def record(state: State, data: ScalarData) -> dict[str, Array]:
    return scalar_values(data, state.maps.scores, state.fields, state.scalars, state.noise_score)


def sites(state: State, data: ScalarData) -> dict[str, Array]:
    return {
        "scores": state.maps.scores,
        "white": state.maps.white,
        "noise_score": state.noise_score,
        "scalars": state.scalars,
    }


def adapt(state: State, info: Info, iteration: Array, data: ScalarData) -> State:
    return state._replace(rate=learning_rate(iteration))


SAMPLER = Sampler(init, sweep, record, sites, adapt=adapt)
