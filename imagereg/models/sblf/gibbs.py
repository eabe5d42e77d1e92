"""The parameter-expanded Gibbs sweep. Padded factors are held at zero, and count for nothing."""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import betaln
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import distributions as dist

from imagereg.inference.conjugate import gaussian_conditional
from imagereg.inference.sampler import Sampler
from imagereg.models.sblf import local_gibbs
from imagereg.models.sblf.program import (
    Data,
    Moves,
    State,
    factor_mean,
    features,
    image_weight,
    less_constant,
    less_deviations,
    noise_variance,
    number_of_scales,
    outside_density,
    predictor_scales,
    scalar_weight,
    summed_images,
)

_VARIANCE_STEPS = 4
_SHEARS = 2


class Info(NamedTuple):
    acceptance_rate: Array  # of the moves on γ and σ_α


class Ridge(NamedTuple):
    """The factors' regression with α integrated out: η*_k ~ N(0, C/φ_k²), C = I + xxᵀ."""

    design: Array  # x
    root: Array  # the Cholesky factor of I + xxᵀ or of I + xᵀx, whichever is smaller
    squares: Array  # η*ᵀC⁻¹η*


def ridge(design: Array, factors: Array) -> Ridge:
    rows, columns = design.shape
    if rows <= columns:
        root = _cholesky(jnp.eye(rows) + jnp.einsum("if,jf->ij", design, design))
        white = solve_triangular(root, factors, lower=True)
        return Ridge(design, root, white.T @ white)
    root = _cholesky(jnp.eye(columns) + design.T @ design)
    fit = _ridge_fit(design, root, factors)
    residual = factors - design @ fit
    return Ridge(design, root, residual.T @ residual + fit.T @ fit)


def draw_loadings(noise: Array, state: State, data: Data) -> Float[Array, "knot factor"]:
    """Λ* | rest, from standard normal noise. One eigendecomposition serves every row."""
    gain = data.singular / noise_variance(state.variances, data)
    values, vectors = jnp.linalg.eigh(state.factors.T @ state.factors)
    precision = 1 + (gain * data.singular)[:, None] * values.clip(0)
    shift = gain[:, None] * (data.outcome.T @ state.factors)
    rotated = shift @ vectors / precision + noise @ vectors / jnp.sqrt(precision)
    return rotated @ vectors.T * data.active


def draw_factors(noise: Array, state: State, data: Data) -> Float[Array, "row factor"]:
    """η* | rest, from standard normal noise. All subjects share one factorisation."""
    maps = data.singular[:, None] * state.loadings
    weighted = maps / noise_variance(state.variances, data)[:, None]
    root = _cholesky(jnp.diag(state.precision) + maps.T @ weighted)
    expected = features(state, data) @ state.weights
    shift = data.outcome @ weighted + expected * state.precision
    return cho_solve((root, True), shift.T + root @ noise.T).T * data.active


def draw_weights(noise: Array, fit: Ridge, state: State, data: Data) -> Array:
    """α* | rest, by correcting a prior draw. `noise` is (feature + row, factor)."""
    design, root, _ = fit
    prior, error = jnp.split(noise / jnp.sqrt(state.precision), [design.shape[1]])
    return (prior + _ridge_fit(design, root, state.factors - design @ prior - error)) * data.active


def predictor_scales_conditional(state: State, data: Data) -> dist.MultivariateNormal:
    """ν | rest. A predictor that is left out has its prior, which its next flip then tries."""
    knots, root = len(state.loadings), jnp.sqrt(state.precision) * data.active
    on_images, on_scalars = jnp.split(state.weights * root, [knots])
    target = state.factors * root - scalar_weight(state, data) * data.scalars @ on_scalars
    effects = (data.images @ on_images).reshape(len(data.images), -1)
    effects *= image_weight(state, data) * state.included[:, None]
    prior = data.scale_spread**-2
    precision = jnp.einsum("pi,qi->pq", effects, effects) + prior * jnp.eye(len(effects))
    return gaussian_conditional(precision, effects @ target.ravel() + prior)


def selection_density(state: State, data: Data, summed: Array | None = None) -> tuple[Array, Ridge]:
    """log p(γ, log σ_α | η*, ν) up to a constant, with α*, φ and w integrated out."""
    included, scales, factors = state.included, state.scales, state.factors
    fit = ridge(features(state, data, summed), factors)
    each = jnp.log(jnp.diag(fit.root)).sum()
    each += (1 + len(factors) / 2) * jnp.log(data.rate + jnp.diag(fit.squares) / 2)
    prior = betaln(1 + included.sum(), 1 + (1 - included).sum())
    return prior - jnp.log(scales + 1 / scales).sum() - each @ data.active, fit


def variance_density(variances: Array, squares: Array, data: Data) -> Array:
    """log p(log σ_e², log σ_ζ² | rest), from each direction's residual sum of squares."""
    total = noise_variance(variances, data)
    inside = -(len(data.outcome) * jnp.log(total) + squares / total).sum() / 2
    prior = -(jnp.log(variances) + data.rate / variances).sum()
    return inside + outside_density(variances[0], data) + prior


def update_variances(noise: Array, uniform: Array, state: State, data: Data) -> Array:
    """Random walks on each in turn. Given θ they would hardly move, if the basis is smooth."""
    residual = data.outcome - factor_mean(state, data)
    squares = jnp.square(residual).sum(axis=0)
    counts = jnp.stack([data.outside_count + len(residual), residual.size / 20])
    turn = jnp.arange(_VARIANCE_STEPS)[:, None] % 2 == jnp.arange(2)
    steps = turn * noise[:, None] * 3 / jnp.sqrt(counts + 4)

    def density(variances: Array) -> tuple[Array, tuple[()]]:
        return variance_density(variances, squares, data), ()

    return _metropolis(density, lambda v, s: v * jnp.exp(s), state.variances, steps, uniform)[0]


def update_selection(
    noise: Array, uniform: Array, moves: Moves, state: State, data: Data
) -> tuple[State, Ridge, Array]:
    """Metropolis moves that flip an indicator, flip two at once, or stretch the scales."""
    size, own_scales = len(state.included), predictor_scales(state)
    step = jnp.arange(moves.flips + moves.stretches)
    first, second = jnp.floor(uniform[:2] * size).astype(int)
    flipping = step < moves.flips
    # A double flip can swap two predictors that stand in for each other.
    flips = ((first, flipping), (second, flipping & (step % 3 == 2) & (first != second)))
    # σ_α is known to 5% if there is signal and to a factor of 3 if not, so steps span both.
    stretches = noise * (~flipping * 0.1 * 25 ** uniform[2])[:, None]

    def propose(point: Any, move: Any) -> Any:
        included, scales, summed = point
        for index, used in move[0]:
            change = used * (1 - 2 * included[index])
            included = included.at[index].add(change)
            summed += change * own_scales[index] * data.images[index]
        return included, scales * jnp.exp(move[1]), summed

    def density(point: Any) -> tuple[Array, Ridge]:
        included, scales, summed = point
        return selection_density(state._replace(included=included, scales=scales), data, summed)

    start = (state.included, state.scales, summed_images(state, data))
    (included, scales, _), fit, accepted = _metropolis(
        density, propose, start, (flips, stretches), uniform[3]
    )
    return state._replace(included=included, scales=scales), fit, accepted


def shear(noise: Array, uniform: Array, squares: Array, state: State, data: Data) -> State:
    """Add to one factor a mixture of the others, and take it out of their loadings.

    The fit is unchanged and the mixture's conditional is normal. φ frees only the factors'
    scales: without this move their correlations creep, the slower the cleaner the images.
    """
    eye = jnp.eye(len(data.active))

    def step(carry: tuple[Array, Array], draws: tuple[Array, Array]) -> tuple[Any, None]:
        loadings, mixing = carry
        chosen = eye[jnp.floor(draws[1] * data.active.sum()).astype(int)]
        others, own = data.active * (1 - chosen), loadings @ chosen
        scaled = mixing.T @ squares @ mixing * (state.precision @ chosen)
        root = _cholesky(scaled * others * others[:, None] + eye * (others * (own @ own - 1) + 1))
        shift = own @ loadings - scaled @ chosen
        mixture = cho_solve((root, True), shift + root @ draws[0]) * others
        return (
            loadings - jnp.outer(own, mixture),
            mixing + jnp.outer(mixing @ mixture, chosen),
        ), None

    loadings, mixing = jax.lax.scan(step, (state.loadings, eye), (noise, uniform))[0]
    return state._replace(loadings=loadings, factors=state.factors @ mixing)


def interweave(gamma: Array, state: State, data: Data) -> State:
    """Draw φ again with the inferential parameters held, from Gamma(1 + M/2, 1) noise."""
    squares = jnp.square(state.loadings).sum(axis=0) / state.precision
    precision = jnp.where(data.active, gamma / (data.rate + squares / 2), 1)
    ratio = jnp.sqrt(precision / state.precision)
    return state._replace(
        loadings=state.loadings * ratio,
        factors=state.factors / ratio,
        weights=state.weights / ratio,
        precision=precision,
    )


def sweep(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
    """The factors given the local term, and then the local term given the factors."""
    if data.local is None:
        return sweep_factors(key, state, data)
    keys, size = jax.random.split(key, 4), len(state.local_constant)
    seen = less_deviations(state.local_deviations, data)
    state, info = sweep_factors(keys[0], state, less_constant(state.local_constant, seen))
    constant = local_gibbs.constant_conditional(state, seen).sample(keys[1])
    state = state._replace(local_constant=constant)
    if state.local_deviations is not None:
        shapes = {"smooth": data.outcome.shape, "deviations": state.local_deviations.shape}
        normal = _draws(jax.random.normal, keys[2], **shapes, centre=(size,))
        smooth = local_gibbs.draw_smooth(normal["smooth"], state, less_constant(constant, seen))
        deviations = local_gibbs.draw_deviations(normal["deviations"], smooth, state, data)
        state = state._replace(local_deviations=deviations)
        state = local_gibbs.recentre(normal["centre"], state, data)
    scales = local_gibbs.draw_scales(jax.random.exponential(keys[3], (2, size)), state, data)
    return state._replace(local_scales=scales), info


def sweep_without_factors(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
    """Only the variances meet the data, so γ and w are drawn from their prior."""
    first, second = jax.random.split(key)
    shapes = {"variances": (_VARIANCE_STEPS,), "share": (), "included": state.included.shape}
    uniform = _draws(jax.random.uniform, first, **shapes)
    noise = jax.random.normal(second, (_VARIANCE_STEPS,))
    state = state._replace(
        variances=update_variances(noise, uniform["variances"], state, data),
        share=uniform["share"],
        included=1.0 * (uniform["included"] < uniform["share"]),
    )
    return state, Info(jnp.ones((), jnp.float32))


def sweep_factors(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
    """Every block but the local term's, on data from which that term has been taken."""
    if data.moves is None:
        return sweep_without_factors(key, state, data)
    (rows, size), knots = state.factors.shape, len(state.loadings)
    moves, predictors = data.moves.flips + data.moves.stretches, len(state.included)
    keys = jax.random.split(key, 3)
    # A call to the generator costs more than a small block does, so there is one for each kind.
    normal = _draws(
        jax.random.normal,
        keys[0],
        loadings=(knots, size),
        factors=(rows, size),
        weights=(len(state.weights) + rows, size),
        shear=(_SHEARS, size),
        selection=(moves, len(state.scales)),
        variances=(_VARIANCE_STEPS,),
        gamma=(2, size),
    )
    uniform = _draws(
        jax.random.uniform,
        keys[1],
        shear=(_SHEARS,),
        selection=(4, moves),
        variances=(_VARIANCE_STEPS,),
        share=(predictors + 1,),
        rows=(1 + rows // 2, size),
        knots=(1 + knots // 2, size),
    )

    state = state._replace(loadings=draw_loadings(normal["loadings"], state, data))
    state = state._replace(factors=draw_factors(normal["factors"], state, data))
    variances = update_variances(normal["variances"], uniform["variances"], state, data)
    state = state._replace(variances=variances)
    state, fit, accepted = update_selection(
        normal["selection"], uniform["selection"], data.moves, state, data
    )
    # Order statistic k + 1 of P + 1 uniforms is Beta(1 + k, 1 + P − k).
    share = jnp.sort(uniform["share"])[state.included.sum().astype(int)]
    gamma = _gamma(uniform["rows"], normal["gamma"][0], rows)
    state = state._replace(share=share, precision=gamma / (data.rate + jnp.diag(fit.squares) / 2))
    state = shear(normal["shear"], uniform["shear"], fit.squares, state, data)
    state = state._replace(weights=draw_weights(normal["weights"], fit, state, data))
    if state.predictor_scales is not None:
        own_scales = predictor_scales_conditional(state, data).sample(keys[2])
        state = state._replace(predictor_scales=own_scales)
    state = interweave(_gamma(uniform["knots"], normal["gamma"][1], knots), state, data)
    return state, Info(accepted.astype(jnp.float32))


def init(key: PRNGKeyArray, data: Data) -> State:
    """Noisy principal components, with every predictor in and the local term's estimate."""
    if (local := data.local) is not None:
        deviations = None if local.varying is None else local.varying.start
        return init(key, less_constant(local.start, less_deviations(deviations, data)))._replace(
            local_constant=local.start,
            local_scales=jnp.hypot(local.start, local.scale),
            local_deviations=deviations,
        )
    (predictors, rows, knots), size = data.images.shape, len(data.active)
    noise = _draws(jax.random.normal, key, factors=(rows, size), scales=(number_of_scales(data),))
    total = jnp.square(data.outcome).sum()
    error = (data.outside_squares + 1e-3 * total) / (data.outside_count + 1)
    spread = total / (rows * jnp.square(data.singular).sum())
    return State(
        loadings=jnp.zeros((knots, size)),
        factors=(data.start + 0.2 * noise["factors"]) * jnp.sqrt(spread / size) * data.active,
        weights=jnp.zeros((knots + data.scalars.shape[1], size)),
        precision=jnp.full(size, size / spread),
        included=jnp.ones(predictors),
        share=jnp.array(0.5),
        scales=jnp.exp(noise["scales"] / 2),
        variances=jnp.stack([error, spread / 10]),
        predictor_scales=None if data.scale_spread is None else jnp.ones(predictors),
    )


def record(state: State, data: Data) -> dict[str, Array]:
    """The inferential parameters, for which the factors' errors have variance 1."""
    root, knots = jnp.sqrt(state.precision), len(state.loadings)
    draws = {
        "loadings": state.loadings / root,
        "factor_coef": state.weights[:knots] * root,
        "factor_scalar_coef": state.weights[knots:] * root * scalar_weight(state, data),
        "predictor_weight": state.included * predictor_scales(state) * image_weight(state, data),
        "sigma": jnp.sqrt(state.variances[0]),
        "sigma_basis": jnp.sqrt(state.variances[1]),
    }
    if state.local_constant is not None:
        draws["local_constant"] = state.local_constant
    if state.local_deviations is not None:
        draws["local_deviations"] = data.local.varying.scale * state.local_deviations
    return {name: value.astype(jnp.float32) for name, value in draws.items()}


def sites(state: State, data: Data) -> dict[str, Array]:
    return {name: value for name, value in state._asdict().items() if value is not None}


SAMPLER = Sampler(init, sweep, record, sites)


def _cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _ridge_fit(design: Array, root: Array, values: Array) -> Array:
    if len(design) <= design.shape[1]:
        return design.T @ cho_solve((root, True), values)
    return cho_solve((root, True), design.T @ values)


def _gamma(uniform: Array, normal: Array, count: int) -> Array:
    """Gamma(1 + count/2, 1), as a sum of exponentials and, if count is odd, half a χ²."""
    return -jnp.log1p(-uniform).sum(axis=0) + count % 2 * normal**2 / 2


def _draws(generator: Callable, key: PRNGKeyArray, **shapes: tuple[int, ...]) -> dict[str, Array]:
    ends = list(accumulate(math.prod(shape) for shape in shapes.values()))
    # Noise of single precision is half as dear, and its rounding is far below Monte Carlo error.
    parts = jnp.split(generator(key, (ends[-1],), jnp.float32).astype(float), ends[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def _metropolis(
    density: Callable, propose: Callable, point: Any, moves: Any, uniform: Array
) -> tuple[Any, Any, Array]:
    """Symmetric proposals in turn. Gives the last point, its by-product and the share accepted."""

    def step(current: Any, draws: Any) -> tuple[Any, Array]:
        proposed = propose(current[0], draws[0])
        candidate = (proposed, *density(proposed))
        accept = jnp.log(draws[1]) < candidate[1] - current[1]
        return jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), candidate, current
        ), accept

    (point, _, extra), accepted = jax.lax.scan(step, (point, *density(point)), (moves, uniform))
    return point, extra, accepted.mean()
