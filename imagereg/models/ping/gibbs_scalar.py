"""The Gibbs sweep for a scalar outcome.

Given the others, a component is a ridge regression on its white noise, which is solved through the
smaller of its two Gram matrices. The data fixes the components' product, so independent draws of
each would wander slowly. A draw is therefore overrelaxed: it lands on the far side of its
conditional mean, which keeps that conditional exactly (Adler 1981, Physical Review D 23, 2901).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from imagereg.components.marginal_ridge import MarginalRidge
from imagereg.inference.metropolis import learning_rate, random_walk
from imagereg.inference.sampler import Sampler
from imagereg.models.ping import hyper
from imagereg.models.ping.hyper import Map
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import ScalarData, noise_sd, scalar_values
from imagereg.runtime.batching import in_turn_if_large

# Multiples of the information, for the cheap moves and for the one with a component integrated out.
_MOVES = hyper.Moves(ladder=(0.03,), steps=3)
_COLLAPSED = 0.01
_SIZE_STEPS = 3
# At −1 a component would never change its distance from the mean, and variances would not mix.
_RELAXATION = -0.9


class State(NamedTuple):
    maps: Map  # stacked over terms
    fields: Array  # (term, site)
    noise_score: Array
    scalars: Array
    proposal: Array  # (term, 2, 2), for σ and the noise
    rate: Array
    relaxation: Array  # the correlation of a component's old and new value, given the others


class Term(NamedTuple):
    """One image's part of the state."""

    map: Map
    field: Array
    proposal: Array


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
    return State(maps, fields, jnp.zeros(()), scalars, proposal, jnp.zeros(()), jnp.zeros(()))


def sweep(key: PRNGKeyArray, state: State, data: ScalarData) -> tuple[State, Info]:
    """Update each image's map with the scalar terms integrated out, and then those."""
    return in_turn_if_large(_sweep, data.images)(key, state, data)


def _sweep(key: PRNGKeyArray, state: State, data: ScalarData) -> tuple[State, Info]:
    keys = jax.random.split(key, len(data.images) + 1)

    def one_term(carry: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Any, Term]:
        (residual, noise_score), (key, term, images) = carry, inputs
        target, current = residual + images @ term.field, state._replace(noise_score=noise_score)
        term, noise_score = update_term(key, data, term, images, target, current)
        return (target - images @ term.field, noise_score), term

    subjects = len(data.outcome)
    fitted = data.outcome @ data.scalars / subjects
    residual = data.outcome - data.scalars @ fitted
    residual -= jnp.einsum("tns,ts->n", data.images, state.fields)
    inputs = (keys[1:], Term(state.maps, state.fields, state.proposal), data.images)
    (residual, noise_score), (maps, fields, proposal) = jax.lax.scan(
        one_term, (residual, state.noise_score), inputs
    )
    sd = noise_sd(noise_score)
    deviation = sd / subjects**0.5 * jax.random.normal(keys[0], fitted.shape)
    log_likelihood = jax.scipy.stats.norm.logpdf(residual, data.scalars @ deviation, sd)
    state = State(
        maps, fields, noise_score, fitted + deviation, proposal, jnp.zeros(()), state.relaxation
    )
    return state, Info(log_likelihood - jnp.log(data.units.outcome))


def update_term(
    key: PRNGKeyArray, data: ScalarData, term: Term, images: Array, target: Array, state: State
) -> tuple[Term, Array]:
    """One map, its hyperparameters and the noise, whose score is that in `state`."""
    prior, keys, sd = data.prior, jax.random.split(key, 4), noise_sd(state.noise_score)
    weight = jnp.sum(images**2, axis=0)
    precision = weight.sum() / len(prior.space.index) / sd**2

    def log_likelihood(field: Array) -> Array:
        return -jnp.sum((target - images @ field) ** 2) / (2 * sd**2)

    own = hyper.move_scores(
        keys[0], prior, term.map, log_likelihood, precision=precision, moves=_MOVES, rate=state.rate
    )
    own = own._replace(white=hyper.rebalance(keys[1], own.white))
    white, last = relax_components(keys[2], prior, own, images, target, sd, state.relaxation)
    information = _COLLAPSED * own.information * precision
    term = term._replace(map=own._replace(white=white))
    term, noise_score = move_collapsed(keys[3], data, term, last, images, information, state)
    field = prior.field(term.map.scores, term.map.white)
    own = hyper.learn_information(term.map, field, weight, state.rate)
    return Term(own, field, term.proposal), noise_score


class Conditional(NamedTuple):
    """A component's regression given the others, and where it stands in that."""

    ridge: MarginalRidge
    evidence: Array
    factor: Array
    normals: Array  # which `ridge.transform` takes to its white noise


def relax_components(
    key: PRNGKeyArray,
    prior: Prior,
    term: Map,
    images: Array,
    target: Array,
    sd: Array,
    relaxation: Array,
) -> tuple[Array, Conditional]:
    """Move each component within its conditional. Gives the white noise, and the last's."""
    space, root = prior.space, prior.root(term.scores, len(term.white))
    fresh = jax.random.normal(key, term.white.shape)

    def conditional(component: Any, white: Array, fields: Array) -> Conditional:
        others = hyper.product_without(fields, component)
        ridge = MarginalRidge.of(space.pull(root, images * others), target)
        evidence, factor = ridge.evidence(1.0, sd)
        normals = relaxation * ridge.undo(white[component], sd, factor)
        normals += jnp.sqrt(1 - relaxation**2) * fresh[component]
        return Conditional(ridge, evidence, factor, normals)

    def relax(component: Array, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        white, fields, _ = carry
        given = conditional(component, white, fields)
        new = given.ridge.transform(given.normals, sd, given.factor)[0]
        return (
            white.at[component].set(new),
            fields.at[component].set(space.colour(root, new)),
            given,
        )

    first = term.white, space.colour(root, term.white)
    blank = optax.tree.zeros_like(jax.eval_shape(conditional, 0, *first))
    white, _, last = jax.lax.fori_loop(0, len(term.white), relax, (*first, blank))
    return white, last


def move_collapsed(
    key: PRNGKeyArray,
    data: ScalarData,
    term: Term,
    last: Conditional,
    images: Array,
    information: Array,
    state: State,
) -> tuple[Term, Array]:
    """Move the scores, and then σ and the noise, with the last component's normals held still.

    Those are independent of all else, so it is as if that component were integrated out.
    """
    prior, space, own, keys = data.prior, data.prior.space, term.map, jax.random.split(key)
    carry = hyper.partly_centred(prior, own.scores, own.white[:-1], len(own.white), information)

    def of_scores(scores: Array) -> tuple[Array, Any]:
        log_prior, root, others = carry(scores)
        design = space.pull(root, images * space.colour(root, others).prod(axis=0))
        ridge = MarginalRidge.of(design, last.ridge.target)
        evidence, factor = ridge.evidence(1.0, noise_sd(state.noise_score))
        return log_prior + evidence, (others, ridge, evidence, factor)

    start = carry(own.scores)[0] + last.evidence, (own.white[:-1], *last[:3])
    shape = random_walk(keys[0], of_scores, own.scores, own.proposals[-1], 1, state.rate, start)
    others, ridge, evidence, factor = shape.extra

    def log_prior(pair: Array) -> Array:
        """With the volume of the scalar terms, which are integrated out."""
        return data.scalars.shape[1] * jnp.log(noise_sd(pair[1])) - pair @ pair / 2

    def of_sizes(pair: Array) -> tuple[Array, Any]:
        gain = prior.amplitude(pair) / prior.amplitude(shape.position)
        evidence, factor = ridge.evidence(gain, noise_sd(pair[1]))
        return log_prior(pair) + evidence, (gain, factor)

    pair = jnp.stack([shape.position[0], state.noise_score])
    known = log_prior(pair) + evidence, (jnp.ones(()), factor)
    size = random_walk(keys[1], of_sizes, pair, term.proposal, _SIZE_STEPS, state.rate, known)
    (gain, factor), (scale_score, noise_score) = size.extra, size.position
    # A larger design is a smaller target with less noise.
    ridge = ridge._replace(target=ridge.target / gain)
    white = ridge.transform(last.normals, noise_sd(noise_score) / gain, factor)[0]
    own = own._replace(
        scores=shape.position.at[0].set(scale_score),
        white=jnp.vstack([others, white]),
        proposals=own.proposals.at[-1].set(shape.proposal),
    )
    return term._replace(map=own, proposal=size.proposal), noise_score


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
    """Draws are independent at first, which forgets the start, and always for one component."""
    rate, is_product = learning_rate(iteration), data.plan.components > 1
    return state._replace(
        rate=rate, relaxation=_RELAXATION * is_product * (rate < 0.5).astype(float)
    )


SAMPLER = Sampler(init, sweep, record, sites, adapt=adapt)
