"""The variational fit from start to end: a first guess, the rounds of steps, and the draws."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imagereg.inference.optimizers import Optimizer
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Chains
from imagereg.inference.variational import Optimum, draw_from_guide, iterate
from imagereg.models.ping import collapsed, guide, iterated, vi
from imagereg.models.ping.guide import Fitted
from imagereg.models.ping.held import HeldData, SubjectImages
from imagereg.models.ping.held_inputs import HeldInputs
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import ScalarData
from imagereg.models.ping.spread import spread_for
from imagereg.models.ping.structure import Draw, Normals, Structure
from imagereg.runtime.arrays import to_device
from imagereg.runtime.compiling import jit
from imagereg.runtime.devices import precision
from imagereg.spatial.matern import embed, restrict

# The steps before each new estimate of an image outcome's noise or dense part.
_ROUNDS = (100, 50)
# The most times that a finished fit goes on, because its maps call for another dense part.
_MOST_REPEATS = 4
# Where steps are cheap, they shorten more slowly, which leaves less of their noise in the map.
_COOLING, _LONG_COOLING = 150, 600
USUAL_CAP = 2000
_ROUND_DRAWS = 16
# The last ELBO is a mean over as many draws as make this many numbers, within these limits.
_BOUND_NUMBERS, _BOUND_DRAWS = 2**22, (50, 4000)
_STATS: tuple[str, ...] = ("log_likelihood", "solver_failures")
# Limits to `vi.drift`.
_MOST_DRIFT = (50.0, 4.0)


class Approximation(NamedTuple):
    """A finished fit, on the host. `inputs` is None for a scalar outcome."""

    fitted: Fitted
    optimum: Optimum
    problems: list[str]
    inputs: HeldInputs | None = None


def fit_scalar(data: ScalarData, settings: Settings, cap: int, tolerance: float) -> Approximation:
    """The other components start flat, so the first steps are those of a Gaussian process."""
    data = data._replace(solver=iterated.solver_for(data, tolerance, cap))
    prior, components, terms = data.prior, data.plan.components, len(data.images)
    typical = prior.scale ** (1 / components)
    anchor = np.full(terms, len(data.outcome) * (prior.scale / typical) ** 2)
    structure = Structure(spread_for(prior.space), anchor)
    guess = np.full((terms, components - 1, prior.space.size), typical)
    scores = np.tile([0, 0, 1.0], (terms, 1))
    # Rounding can steer the steps to another optimum, and with few images float32 saves no time.
    with precision("float64") if collapsed.is_small(data) else nullcontext():
        inputs = _inputs(data, structure, settings, cap)
        state = _first_state(inputs, *to_device((scores, guess, np.zeros(1))))
        found = _finish(data, structure, state, settings, cap)
    if not collapsed.has_corners(data):
        return found
    leverage = _at_draws(collapsed.leverages, found.fitted).mean(axis=0)
    corner = collapsed.smallest_corner(leverage, prior.space.shape)
    return found._replace(fitted=found.fitted._replace(corner=corner))


def fit_image(
    inputs: HeldInputs, prior: Prior, components: int, settings: Settings, cap: int
) -> Approximation:
    """The steps are taken in float32, whose rounding is far below their noise."""
    images, data = inputs.images, inputs.data(prior, components)
    sizes = prior.scale * np.exp(2 * images.start[:, 0])
    anchor = len(images.residuals) * sizes ** (2 - 2 / components)
    structure = Structure(spread_for(prior.space), anchor)
    guess = np.repeat(np.abs(images.guess[:, None]) ** (1 / components), components, axis=1)
    guess[:, 0] *= np.sign(images.guess)
    guess[:, 1:] = np.maximum(guess[:, 1:], sizes[:, None, None] ** (1 / components))
    with precision("float32"):
        steps = _inputs(data, structure, settings, cap)
        start: Any = to_device((images.start, guess, np.zeros(0)))
        state = _first_state(steps, start[0], embed(steps.data.prior.space, start[1]), start[2])
        # A round is cheaper to repeat than to keep, and the checkpoint holds one stage.
        unsaved = replace(settings, checkpoint=None)
        for length in _ROUNDS if inputs.learns else ():
            state = _iterate(_reheated(state), steps, unsaved, min(length, cap)).state
            fitted = Fitted(steps.data, steps.structure, state.factors)
            inputs = inputs.given(_at_draws(_maps, fitted))
            data = inputs.data(prior, components)
            steps = _inputs(data, structure, settings, cap)
        found = _finish(data, structure, _reheated(state), settings, cap)
        # The sparse part can hold a broad effect for a while and then fade, which would lose it.
        for _ in range(_MOST_REPEATS if inputs.is_dense else 0):
            if found.problems:
                break
            implied = inputs.given(_at_draws(_maps, found.fitted))
            if implied.shrinks_like(inputs):
                break
            inputs, state = implied, _reheated(to_device(found.optimum.state))
            found = _finish(inputs.data(prior, components), structure, state, unsaved, cap)
        return found._replace(inputs=inputs)


def draw(approximation: Approximation, settings: Settings) -> tuple[Chains, Optimum]:
    """Independent draws as one chain, and the optimum with its last ELBO measured on them.

    Iterated draws have no density, so their ELBO stays that of the last steps.
    """
    fitted, optimum = approximation[:2]
    space, dtype = fitted.data.prior.space, jnp.result_type(float)
    maps = len(fitted.factors.scores)
    maps += len(fitted.data.units.offset) * isinstance(fitted.data, HeldData)
    size = maps * len(space.index)
    number = settings.independent_draws(size * dtype.itemsize, 1000 if size <= 40_000 else 400)
    if isinstance(fitted.data, ScalarData):
        work = fitted.data.images.size
    elif isinstance(fitted.data.subjects, SubjectImages):
        work = fitted.data.subjects.terms.size
    else:
        work = maps * space.size
    enough = int(np.clip(_BOUND_NUMBERS // work, *_BOUND_DRAWS))
    with precision(optimum.state.bounds.dtype.name):
        draws = draw_from_guide(
            guide.record, to_device(fitted), settings.seed, max(number, enough), in_turn=True
        )
    trace = optimum.trace.copy()
    if "log_weight" in draws:
        trace[-1, 1] = draws.pop("log_weight").mean(dtype=float)
    mean = {name: values[0].mean(axis=0, dtype=float) for name, values in draws.items()}
    sd = {"coef": np.array([own.std(0, float) for own in draws["coef"][0].swapaxes(0, 1)])}
    draws = {name: values[:, :number].astype(dtype) for name, values in draws.items()}
    stats = {name: draws.pop(name) for name in _STATS if name in draws}
    return Chains(draws, stats, mean, sd, 1), optimum._replace(trace=trace)


def _inputs(
    data: HeldData | ScalarData, structure: Structure, settings: Settings, cap: int
) -> vi.Inputs:
    is_cheap = isinstance(data, ScalarData) and collapsed.is_small(data)
    cooling = min(_LONG_COOLING if is_cheap else _COOLING, max(cap // 2, 1))
    optimizer = Optimizer(settings.optimizer or vi.STEPS)
    return to_device(vi.Inputs(data, structure, optimizer, cap - cooling, cooling))


def _iterate(
    state: vi.State, inputs: vi.Inputs, settings: Settings, cap: int, **options: Any
) -> Optimum:
    label = f"PING, q = {inputs.data.plan.components}"
    options |= {"max_iterations": cap, "tolerance": 1e-6, "chunk": vi.WINDOW, "label": label}
    return iterate(vi.update, state, inputs, settings=settings, **options)


def _finish(
    data: HeldData | ScalarData, structure: Structure, state: vi.State, settings: Settings, cap: int
) -> Approximation:
    inputs = _inputs(data, structure, settings, cap)
    optimum = _iterate(
        state, inputs, settings, cap, elbo=vi.recent_bound, progress=settings.progress
    )
    optimum = optimum._replace(state=jax.device_get(optimum.state), trace=optimum.trace[1:])
    problems = []
    if not optimum.state.settled:
        problems.append(
            f"The variational fit did not converge in {optimum.iterations:,} iterations: its ELBO "
            "was still rising. Raise max_iterations."
        )
    elif np.greater(vi.drift(optimum.state), _MOST_DRIFT).any():
        problems.append(
            "The variational fit did not converge: its ELBO stopped rising where the gradient is "
            'not zero. Give an optimizer with another learning rate, or use method="gibbs".'
        )
    return Approximation(Fitted(data, structure, optimum.state.factors), optimum, problems)


def _reheated(state: vi.State) -> vi.State:
    """Ready for steps of full length."""
    names = ("cooled", "settled", "gradient_sums", "gradient_squares")
    zeros = {name: jax.tree.map(np.zeros_like, getattr(state, name)) for name in names}
    return state._replace(**to_device(zeros))


@jit
def _first_state(inputs: vi.Inputs, scores: Array, guess: Array, noise: Array) -> vi.State:
    data = inputs.data
    factors = inputs.structure.first(data.prior, data.plan.components, scores, guess, noise)
    state = vi.init(factors, inputs.optimizer)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _at_draws(function: Callable[[Any, Draw], Array], fitted: Fitted) -> np.ndarray:
    """A function of the data and a draw, at a few draws."""
    return np.asarray(_map_over_draws(function, to_device(fitted)), float)


@jit(static=(0,))
def _map_over_draws(function: Callable[[Any, Draw], Array], fitted: Fitted) -> Array:
    def one(key: Array) -> Array:
        return function(fitted.data, fitted.transform(Normals.draw(key, fitted.factors)))

    return jax.lax.map(one, jax.random.split(jax.random.key(1), _ROUND_DRAWS))


def _maps(data: HeldData, draw: Draw) -> Array:
    return restrict(data.prior.space, draw.product)
