"""Choose the threshold, scale, correlation and nugget by held-out error.

A pattern search moves on the logs of the four. Each round fits every candidate to every fold by
EP in one batch, so that they share each pass over the images, and starts from the last best fit.
It needs no more than single precision, which halves its time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from imagereg.inference.tuning import Search
from imagereg.models.stcar import ep, local
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.prior import Hyper
from imagereg.runtime.arrays import on_device, placed
from imagereg.runtime.batching import each
from imagereg.runtime.compiling import jit

_ROUNDS = 6

# A point is the log of (ν/σ_μ, σ_μ/size, 1 − ρ, σ_β/size), where size is a typical coefficient's.
_STARTS = np.log(
    [(nu, scale, 0.02, 0.02) for nu in (1, 1.8) for scale in (0.2, 0.6, 1.8)]
    + [(2.5, 1.8, 0.02, 0.02), (2.5, 6, 0.5, 0.02), (2.5, 0.2, 0.1, 1)]
)
_LOW_THRESHOLD = np.log([1.8, 1.8, 0.02, 0.02])
# A fit with less than this share of that prior's sum of squares may have lost the signal.
_KEPT = 0.75
# A threshold below the scale would make nearly every location active a priori. Above a
# correlation of 0.99, the field diffuses too slowly for the search to see where it settles.
_LOWEST, _HIGHEST = np.log([(1, 0.005, 0.01, 0.002), (4, 200, 0.9, 3)])
_STEPS = np.array([0.4, 0.5, 1.0, 1.2])


# The fields of the likelihood that differ by fold, each stacked along a first axis.
Folds = dict[str, Any]


class Tuned(NamedTuple):
    """The best candidate for each term, the fits of the folds that led to it, and their loss."""

    hyper: Hyper
    point: np.ndarray
    states: Any  # of `ep` or of `local`
    loss: float


class Limits(NamedTuple):
    """Bounds on what is tuned. The floors are numbers or (term, 1), in standardised units."""

    ratio: float = np.inf  # the largest ν/σ_μ
    scale: Any = 0.0  # the smallest σ_μ
    nugget: Any = 0.0  # the smallest σ_β
    gain: float = 0.0  # the search ends with a round that lowers the loss by less than this share
    tolerance: float = 0.0  # or by less than this much


def tune(
    inputs: Inputs,
    folds: Folds,
    progress: bool,
    start: np.ndarray | None = None,
    limits: Limits = Limits(),  # noqa: B008
) -> Tuned:
    """Search for the entries of `inputs.hyper` that are NaN.

    An earlier search may give its best point as `start`.
    """
    search = partial(_search, folds=folds, progress=progress, start=start, limits=limits)
    free, pace = np.isnan(jax.device_get(inputs.hyper)), inputs.likelihood.pace
    cold = _initial_states(inputs, folds)
    if free.all():
        return search(inputs, cold, pace.cold)

    # From ridge regression, a high threshold takes the signal for noise and stays at zero. So a
    # given prior starts from a low threshold and, if it still loses the signal, from a tuned fit.
    size, unknown = np.asarray(inputs.likelihood.size), Hyper(*np.full(free.shape, np.nan))
    # As many candidates as the search has, so that the two compile once.
    points = np.broadcast_to(_LOW_THRESHOLD, (len(_STARTS) if free.any() else 1, len(size), 4))
    losses, fitted = score(inputs, folds, _hyper(points, size, unknown), cold, pace.cold)
    low_threshold = _pick(fitted, np.intp(0))
    tuned = search(inputs, low_threshold, pace.cold)
    kept, found = (
        np.square(np.asarray(fit.coef)).sum((1, 2)) for fit in (tuned.states, low_threshold)
    )
    if (kept > _KEPT * found).all() or tuned.loss < np.asarray(losses)[0].sum():
        return tuned
    best = tune(
        inputs._replace(hyper=placed(unknown, len(inputs.graph.degree))),
        folds,
        progress,
        start,
        limits,
    )
    return search(inputs, best.states, pace.cold)


def _search(
    inputs: Inputs,
    states: Any,
    first_iterations: int,
    folds: Folds,
    progress: bool,
    start: np.ndarray | None,
    limits: Limits,
) -> Tuned:
    size, fixed = np.asarray(inputs.likelihood.size), jax.device_get(inputs.hyper)
    floors = np.zeros((len(size), 4))
    floors[:, 1:2], floors[:, 3:] = limits.scale / size, limits.nugget / size
    lowest = np.maximum(_LOWEST, np.log(floors + 1e-300))
    highest = np.minimum(_HIGHEST, np.log([limits.ratio, np.inf, np.inf, np.inf]))
    points = np.repeat(_STARTS[:, None], len(size), 1) if start is None else start
    rounds = _ROUNDS
    if not np.isnan(fixed).any():
        rounds, points = 1, points.reshape(-1, len(size), 4)[:1]

    def fit(points: np.ndarray, earlier: Any) -> tuple[Array, Any]:
        given = (
            (states, first_iterations)
            if earlier is None
            else (earlier, inputs.likelihood.pace.warm)
        )
        losses, fitted = score(inputs, folds, _hyper(points, size, fixed), *given)
        return losses, partial(_pick, fitted)

    search = Search(lowest, highest, _STEPS, rounds, limits.gain, limits.tolerance)
    best, fitted, loss = search.run(fit, points, progress)
    return Tuned(_hyper(best, size, fixed), best, fitted, loss)


def _hyper(points: np.ndarray, size: np.ndarray, fixed: Hyper) -> Hyper:
    def free(given: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(given), value, given).astype(size.dtype)

    ratio, relative, gap, nugget = np.moveaxis(np.exp(points), -1, 0)[..., None]
    scale = free(fixed.scale, relative * size)
    threshold = free(fixed.threshold, ratio * scale)
    return Hyper(
        threshold, scale, free(fixed.correlation, 1 - gap), free(fixed.nugget, nugget * size)
    )


def _in_fold(inputs: Inputs, fold: Folds) -> Inputs:
    likelihood: Any = inputs.likelihood
    return inputs._replace(likelihood=likelihood._replace(**fold))


def _algorithm(inputs: Inputs) -> Any:
    return local if isinstance(inputs.likelihood, local.LocalEvidence) else ep


@jit(numpy=True, few_calls=True)
def _initial_states(inputs: Inputs, folds: Folds) -> Any:
    return each(lambda fold: _algorithm(inputs).init(_in_fold(inputs, fold)), folds, in_turn=False)


@jit(numpy=True, few_calls=True)
def _pick(states: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], states)


@jit(numpy=True)
def score(
    inputs: Inputs, folds: Folds, candidates: Hyper, states: Any, iterations: Any
) -> tuple[Array, Any]:
    """The (candidate, term) losses summed over folds, and the (candidate, fold) fits."""
    algorithm = _algorithm(inputs)

    def fit(hyper: Hyper, fold: Folds, state: Any) -> tuple[Array, Any]:
        return algorithm.fit(state, _in_fold(inputs, fold)._replace(hyper=hyper), iterations)

    def side_by_side(fold: Folds, state: Any) -> tuple[Array, Any]:
        number = len(candidates.scale)
        return fit(candidates, fold, jax.tree.map(lambda a: np.repeat(a[None], number, 0), state))

    if on_device(inputs):
        # EP's fits share each pass over the images. Local ones share nothing, and in turn each
        # stays in the cache.
        over = partial(each, in_turn=algorithm is local)
        losses, fitted = over(lambda hyper: over(partial(fit, hyper), folds, states), candidates)
    else:
        by_fold = each(side_by_side, folds, states, in_turn=True)
        losses, fitted = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), by_fold)
    return losses.sum(axis=1), fitted
