"""An image outcome whose maps have a dense and a sparse part, in units of their own errors.

The dense part and the subject effects share the noise's components V. The rest of it is white.
"""

from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse, stats

from imagereg.components import dense_prior
from imagereg.components.matrices import symmetric_root
from imagereg.components.noise.patterns import Noise, effective_size, fit_noise, moderate
from imagereg.inference.variational import iterate
from imagereg.locationwise.summary import Given, Summary
from imagereg.models.stcar import ep
from imagereg.models.stcar.discovery import NULL_MAPS, neighbour_evidence
from imagereg.models.stcar.image_on_scalar.likelihood import Dense, ImageOutcome, score_covariance
from imagereg.models.stcar.image_on_scalar.maps import (
    MANY,
    SPLIT_INFLATION,
    Alternatives,
    Maps,
    noise_maps,
    split_maps,
)
from imagereg.models.stcar.image_on_scalar.whole_maps import dense_given_sparse
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.local import LocalEvidence
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.tuning import Limits, Tuned, tune
from imagereg.runtime.arrays import on_device, placed
from imagereg.runtime.devices import precision
from imagereg.spatial.domain import Domain

_SWEEPS = 25
# Tuning ends with a round that gains less than this share of least squares' squared error. In
# small maps rounds cost nothing, and a few locations' gain is too noisy to stop on.
_NEGLIGIBLE, _SMALL = 2e-4, 1_000
# Held-out error favours a threshold so high that an effect which just escapes the fit falls outside
# its interval too. So ν/σ_μ leaves this many locations active by chance, within these bounds.
# docs/benchmarks.md, under "Constants", has the loss without each of the bounds.
_FEWEST_ACTIVE, _RATIOS = 25, (1.5, 2.2)
# A lower correlation pulls whole patches towards zero, by more than their intervals show.
# Without this floor, the error of a network planted in the spinal cord doubles.
_SMALLEST_CORRELATION = 0.9
_FIRST = Hyper(threshold=1.5, scale=1.0, correlation=0.9, nugget=0.3)


def standardise(
    summary: Summary, given: Given, errors: np.ndarray, domain: Domain
) -> tuple[Maps, np.ndarray]:
    """The maps, and each term's (shape, rank) scores of the constant map and the broad images."""
    residuals, _, dof, people, others = summary.examples(summary.sample.has_many_people)
    total = np.sqrt(moderate(summary.variance, summary.residual_dof))
    error, broad = errors * total, dense_prior.broad_images(domain)
    constants = error.min() / error
    noise = fit_noise(residuals, dof, np.r_[[constants.mean(axis=0)], broad], people)
    shapes = np.array([np.r_[[own], broad] / noise.sd @ noise.components.T for own in constants])
    white, variances = _noise_by_term(summary, others, noise, len(error))
    error *= white * noise.sd
    probes = noise.probes[:NULL_MAPS] / noise.sd
    maps = Maps.of(given, noise._replace(sd=noise.sd * total), probes, error, error, variances)
    first = np.array([np.diag(noise.used * (1 + own) * dense_prior.UNSEEN) for own in variances])
    return maps._replace(likelihood=_with_dense(maps.likelihood, first)), shapes


def tune_both(
    maps: Maps, shapes: np.ndarray, given: Inputs, average: sparse.csr_array, progress: bool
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
    state = settle(ep.init(inputs), inputs)
    untuned = inputs._replace(hyper=given.hyper)
    tuned = _tune_sparse(ep.cavity(state, inputs), maps.probes, untuned, limits, progress)
    inputs = inputs._replace(hyper=placed(tuned.hyper, size))
    state = state._replace(field=placed(tuned.states.field.mean(axis=0), size))
    # Each estimate of Γ moves EP's fit, on which the next one rests.
    for _ in range(2):
        state = settle(state, inputs)
        covariances, alternatives = _learn_dense(maps, shapes, state, inputs)
        likelihood = _with_dense(likelihood, covariances)
        inputs = inputs._replace(likelihood=placed(likelihood, size))
    state = jax.device_get(state)
    dense = np.square(dense_given_sparse(likelihood).mean(state.coef)).sum(axis=1)
    share = dense / np.maximum(dense + np.square(state.coef, dtype=float).sum(axis=1), 1e-300)
    inputs = given._replace(likelihood=likelihood, hyper=tuned.hyper)
    return inputs, state, share.round(3).tolist(), alternatives


def _noise_by_term(
    summary: Summary, residuals: np.ndarray, noise: Noise, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """The last terms' (term, 1) white sds over the pooled one, and their (term, rank) variances.

    A term between people or sites has their patterns in its error, and a term within them does not.
    """
    if not summary.sample.variation.random:
        return np.ones((terms, 1)), np.tile(noise.variances, (terms, 1))

    def energies(images: np.ndarray) -> np.ndarray:
        images = images / np.maximum(np.linalg.norm(images, axis=0), 1e-30) / noise.sd
        along = np.square(images @ noise.components.T).sum(axis=0)
        return np.r_[np.square(images).sum() - along.sum(), along] + 1e-9

    ratios = np.array([energies(own.scores) for own in summary.scores()])[-terms:] / energies(
        residuals
    )
    levels = (1 + noise.variances) * ratios[:, 1:] / ratios[:, :1]
    return np.sqrt(ratios[:, :1]), (levels - 1).clip(0) * noise.used


def _limits(probes: np.ndarray, average: sparse.csr_array) -> Limits:
    """Bounds on the sparse prior, since the noise outside V is not quite as white as it assumes."""
    # Pooling neighbours does not average out the share c of the noise that they have in common.
    # So σ_μ² ≥ c / (1 − c), which keeps that share in a value's variance given its neighbours.
    common = min(neighbour_evidence(probes[0], probes, average)[1], 0.9)
    # The noise's mean square strays by up to three of its sds, and could hide as much effect.
    unseen = 3 * np.sqrt(2 / effective_size(probes))
    ratio = np.clip(stats.norm.isf(min(_FEWEST_ACTIVE / average.shape[0], 1) / 2), *_RATIOS)
    return Limits(ratio, np.sqrt(common / (1 - common)), _SMALLEST_CORRELATION, np.sqrt(unseen))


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
    maps: Maps, shapes: np.ndarray, state: ep.State, inputs: Inputs
) -> tuple[np.ndarray, list[Alternatives]]:
    """Each term's Γ and its alternatives, from the scores of what the sparse part leaves."""
    likelihood, used = maps.likelihood, maps.noise.used
    mean, variance = jax.device_get(state.pseudo_prior)
    effect = np.asarray(ep.approximation(state, inputs).field.moments.effect.mean, float)
    components = maps.noise.components[used]
    scores = (likelihood.estimate - mean) @ components.T
    mean_weights = maps.unit / maps.unit.mean() @ components.T
    covariances, alternatives = np.zeros((len(scores), len(used), len(used))), []
    for term, variances in enumerate(np.asarray(likelihood.variances) if used.any() else ()):
        levels, total = 1 + variances[used], effect.shape[1] + variances.sum()
        prior = dense_prior.candidates(levels, shapes[term][:, used], total, mean_weights[term])
        noise, size = levels + variance[term], effect[term] @ effect[term] / total
        chances = dense_prior.posterior(prior, scores[term], noise, size)
        covariances[term][np.ix_(used, used)] = dense_prior.averaged_covariance(
            prior, chances, noise
        )
        chances, solved = dense_prior.disagreement(prior, chances, scores[term], noise)
        alternatives.append(Alternatives(chances, -levels * solved, components, 0 * levels))
    return covariances, alternatives


def _with_dense(likelihood: ImageOutcome, covariances: np.ndarray) -> ImageOutcome:
    total = score_covariance(likelihood) + linalg.block_diag(*covariances)
    arrays: Any = (np.array([*map(symmetric_root, covariances)]), np.linalg.inv(total))
    return likelihood._replace(dense=Dense(*arrays))


def settle(state: ep.State, inputs: Inputs) -> ep.State:
    """A few more of EP's updates."""
    on_host = not on_device(inputs)
    return iterate(
        ep.update, state, inputs, max_iterations=_SWEEPS, tolerance=1e-3, on_host=on_host
    ).state
