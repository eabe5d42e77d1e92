"""An image outcome whose maps have a dense and a sparse part, in units of their own errors.

The dense part and the subject effects share the noise's components V. The rest of it is white.
"""

from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse, stats

from imagereg.components.matrices import symmetric_root
from imagereg.components.noise.patterns import effective_size
from imagereg.inference.variational import iterate
from imagereg.locationwise.white_maps import (
    MANY,
    SPLIT_INFLATION,
    Alternatives,
    WhiteMaps,
    noise_maps,
    split_maps,
)
from imagereg.models.stcar import ep
from imagereg.models.stcar.discovery import neighbour_evidence
from imagereg.models.stcar.image_on_scalar.likelihood import Dense, ImageOutcome, score_covariance
from imagereg.models.stcar.image_on_scalar.maps import Maps
from imagereg.models.stcar.image_on_scalar.whole_maps import dense_given_sparse
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.local import LocalEvidence
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.tuning import Limits, Tuned, tune
from imagereg.runtime.arrays import on_device, placed
from imagereg.runtime.devices import precision

_SWEEPS = 25
# Tuning ends with a round that gains less than this share of least squares' squared error. In
# small maps rounds cost nothing, and a few locations' gain is too noisy to stop on.
_NEGLIGIBLE, _SMALL = 2e-4, 1_000
# Held-out error favours a threshold so high that an effect which just escapes the fit falls outside
# its interval too. So ν/σ_μ leaves this many locations active by chance, within these bounds.
# docs/benchmarks.md, under "Constants", has the loss without each of the bounds.
_FEWEST_ACTIVE, _RATIOS = 25, (1.5, 2.2)
_FIRST = Hyper(threshold=1.5, scale=1.0, correlation=0.9, nugget=0.3)


def standardise(white: WhiteMaps) -> Maps:
    """The maps, under the least dense prior."""
    maps = Maps.of(white.given, white.noise, white.probes, white.unit, white.unit, white.variances)
    first = np.array([white.least_dense(term) for term in range(len(white.unit))])
    return maps._replace(likelihood=_with_dense(maps.likelihood, first))


def tune_both(
    maps: Maps, white: WhiteMaps, given: Inputs, average: sparse.csr_array, progress: bool
) -> tuple[Inputs, ep.State, list[float], list[Alternatives]]:
    """Tune the sparse prior under the least dense one, and then learn the dense prior given that.

    Tuning the sparse prior again would take two thirds longer, and gains nothing on real cohorts.

    Returns:
        The tuned inputs, EP's last state, and for each term the dense part's share of the map's
        sum of squares, and the alternatives to its Γ.
    """
    size, limits, likelihood = average.shape[0], _limits(maps.probes, average), maps.likelihood
    # A first prior narrower than the map would leave a large effect to the noise's patterns.
    hyper = Hyper(*(np.full(np.shape(given.hyper.scale), value) for value in _FIRST))
    scale = np.maximum(likelihood.size, 1)
    hyper = hyper._replace(threshold=hyper.threshold * scale, scale=scale)
    inputs = placed(given._replace(hyper=hyper), size)
    state = _settle(ep.init(inputs), inputs)
    untuned = inputs._replace(hyper=given.hyper)
    tuned = _tune_sparse(ep.cavity(state, inputs), maps.probes, untuned, limits, progress)
    inputs = inputs._replace(hyper=placed(tuned.hyper, size))
    state = state._replace(field=placed(tuned.states.field.mean(axis=0), size))
    # Each estimate of Γ moves EP's fit, on which the next one rests.
    for _ in range(2):
        state = _settle(state, inputs)
        covariances, alternatives = _learn_dense(white, state, inputs)
        likelihood = _with_dense(likelihood, covariances)
        inputs = inputs._replace(likelihood=placed(likelihood, size))
    state = jax.device_get(state)
    dense = np.square(dense_given_sparse(likelihood).mean(state.coef)).sum(axis=1)
    share = dense / np.maximum(dense + np.square(state.coef, dtype=float).sum(axis=1), 1e-300)
    inputs = given._replace(likelihood=likelihood, hyper=tuned.hyper)
    return inputs, state, share.round(3).tolist(), alternatives


def refit(maps: Maps, inputs: Inputs, state: ep.State, estimate: Any) -> np.ndarray:
    """The posterior mean for other least-squares maps, under the same prior."""
    given: Any = inputs.likelihood
    given = given._replace(estimate=placed(estimate, estimate.shape[1]))
    sparse = np.asarray(_settle(state, inputs._replace(likelihood=given)).coef)
    return sparse + dense_given_sparse(maps.likelihood._replace(estimate=estimate)).mean(sparse)


def _limits(probes: np.ndarray, average: sparse.csr_array) -> Limits:
    """Bounds on the sparse prior, since the noise outside V is not quite as white as it assumes."""
    # Pooling neighbours does not average out the share c of the noise that they have in common.
    # So σ_μ² ≥ c / (1 − c), which keeps that share in a value's variance given its neighbours.
    common = min(neighbour_evidence(probes[0], probes, average)[1], 0.9)
    # The noise's mean square strays by up to three of its sds, and could hide as much effect.
    unseen = 3 * np.sqrt(2 / effective_size(probes))
    ratio = np.clip(stats.norm.isf(min(_FEWEST_ACTIVE / average.shape[0], 1) / 2), *_RATIOS)
    return Limits(ratio, np.sqrt(common / (1 - common)), np.sqrt(unseen))


def _tune_sparse(
    cavity: Any, probes: np.ndarray, inputs: Inputs, limits: Limits, progress: bool
) -> Tuned:
    """Tune on what the data says of each location given all else, split by real noise."""
    mean, variance = (np.asarray(values, float) for values in cavity)
    variance, probes = variance[:, :1], probes / max(probes.std(), 1e-30)
    pairs, rng = 1 if mean.size > MANY else 2, np.random.default_rng(0)
    folds = split_maps(mean, noise_maps(np.diag(variance[:, 0]), probes, pairs, rng))
    size = np.sqrt(np.maximum(np.mean(mean**2, axis=1, keepdims=True) - 1, 0.1))
    arrays: Any = (mean, variance * SPLIT_INFLATION, mean, size)
    alone: Any = inputs._replace(likelihood=LocalEvidence(*arrays))  # type: ignore[arg-type]
    if mean.shape[1] > _SMALL:
        limits = limits._replace(tolerance=_NEGLIGIBLE * folds["estimate"].size)
    with precision("float32"):
        alone, folds = placed(jax.device_get((alone, folds)), mean.shape[1])
        return jax.device_get(tune(alone, folds, progress, limits=limits))


def _learn_dense(
    white: WhiteMaps, state: ep.State, inputs: Inputs
) -> tuple[np.ndarray, list[Alternatives]]:
    """Each term's Γ and its alternatives, from what the sparse part leaves."""
    effect = np.asarray(ep.approximation(state, inputs).field.moments.effect.mean, float)
    terms = zip(*jax.device_get(state.pseudo_prior), effect, strict=True)
    learnt = [white.learn_dense(term, *own) for term, own in enumerate(terms)]
    return np.array([own[0] for own in learnt]), [own[1] for own in learnt]


def _with_dense(likelihood: ImageOutcome, covariances: np.ndarray) -> ImageOutcome:
    total = score_covariance(likelihood) + linalg.block_diag(*covariances)
    arrays: Any = (np.array([*map(symmetric_root, covariances)]), np.linalg.inv(total))
    return likelihood._replace(dense=Dense(*arrays))


def _settle(state: ep.State, inputs: Inputs) -> ep.State:
    on_host = not on_device(inputs)
    return iterate(
        ep.update, state, inputs, max_iterations=_SWEEPS, tolerance=1e-3, on_host=on_host
    ).state
