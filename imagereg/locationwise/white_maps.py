"""A summary's maps in units of their white error, as a spatial prior takes them.

A term's estimate is then β + Vᵀu + ε, with ε ~ N(0, I) and u ~ N(0, Λ). A dense part of β lies
along the same V.
"""

from typing import Any, NamedTuple

import numpy as np

from imagereg.components import dense_prior
from imagereg.components.noise.patterns import Noise, fit_noise, moderate
from imagereg.locationwise.summary import Given, Summary
from imagereg.spatial.domain import Domain

PROBES = 128
# The sd of the noise that a split adds to the maps, against their own.
_SPLIT = 0.3
SPLIT_INFLATION = 1 + _SPLIT**2
# Above this many coefficients, one pair of splits measures the held-out error well enough.
MANY = 20_000


class Alternatives(NamedTuple):
    """How one term's map would move under each of several priors."""

    chances: np.ndarray  # (prior,)
    shifts: np.ndarray  # (prior, pattern): from their mean
    patterns: np.ndarray  # (pattern, location)
    centre: np.ndarray  # (pattern,): that mean


class WhiteMaps(NamedTuple):
    """The maps of the terms that have the prior."""

    given: Given  # in the user's units
    unit: np.ndarray  # (term, location): the user's coefficient for one of 1 here
    noise: Noise  # with its sd in the images' units
    variances: np.ndarray  # (term, rank): Λ
    probes: np.ndarray  # (probe, location): held-out people's ε
    shapes: np.ndarray  # (term, shape, rank): the scores of the constant map and the broad images

    @staticmethod
    def of(summary: Summary, shown: slice, domain: Domain) -> "WhiteMaps":
        given = summary.given(shown)
        residuals, _, dof, people, others = summary.examples(summary.sample.has_many_people)
        total = np.sqrt(moderate(summary.variance, summary.residual_dof))
        error = relative_errors(summary, shown, given) * total
        broad = dense_prior.broad_images(domain)
        constants = error.min() / error
        noise = fit_noise(residuals, dof, np.r_[[constants.mean(axis=0)], broad], people)
        shapes = [np.r_[[own], broad] / noise.sd @ noise.components.T for own in constants]
        white, variances = _noise_by_term(summary, others, noise, len(error))
        unit, probes = error * (white * noise.sd), noise.probes[:PROBES] / noise.sd
        noise = noise._replace(sd=noise.sd * total)
        return WhiteMaps(given, unit, noise, variances, probes, np.array(shapes))

    @property
    def estimate(self) -> np.ndarray:
        """Least squares."""
        return self.given.estimate / self.unit

    def least_dense(self, term: int) -> np.ndarray:
        """The Γ of a dense part that could not be told from none."""
        return np.diag(self.noise.used * (1 + self.variances[term]) * dense_prior.UNSEEN)

    def learn_dense(
        self, term: int, mean: np.ndarray, variance: Any, effect: np.ndarray
    ) -> tuple[np.ndarray, Alternatives]:
        """A term's Γ and its alternatives, if the rest of its map is N(mean, variance).

        `effect` is the sparse part, whose size says how likely it is to be the whole.
        """
        used, variances, unit = self.noise.used, self.variances[term], self.unit
        components, covariance = self.noise.components[used], np.zeros((len(used), len(used)))
        levels, total = 1 + variances[used], len(effect) + variances.sum()
        if not used.any():
            return covariance, Alternatives(np.ones(1), levels[None], components, levels)
        scores = components @ (self.given.estimate[term] / unit[term] - mean)
        mean_weights = components @ unit[term] / unit.mean()
        prior = dense_prior.candidates(levels, self.shapes[term][:, used], total, mean_weights)
        noise = levels + variance
        chances = dense_prior.posterior(prior, scores, noise, effect @ effect / total)
        covariance[np.ix_(used, used)] = dense_prior.averaged_covariance(prior, chances, noise)
        chances, solved = dense_prior.disagreement(prior, chances, scores, noise)
        return covariance, Alternatives(chances, -levels * solved, components, 0 * levels)

    def splits(self) -> dict[str, np.ndarray]:
        """`split_maps`, by noise like the maps' own."""
        rng, correlation = np.random.default_rng(0), self.given.correlation
        pairs, sds = 1 if self.unit.size > MANY else 2, np.sqrt(1 + self.variances)
        scores = np.linalg.cholesky(correlation) @ rng.normal(size=(pairs, *sds.shape)) * sds
        left = noise_maps(correlation, self.probes, pairs, rng)
        return split_maps(self.estimate, scores @ self.noise.components + left)


def relative_errors(summary: Summary, shown: slice, given: Given) -> np.ndarray:
    """Each map's error over the noise's sd, whatever gaps, visits and unequal variances do."""
    noise_sd, sd = np.sqrt(summary.variance), summary.maps.sd[shown]
    return np.divide(sd, noise_sd, out=given.spread + 0 * sd, where=noise_sd > 0)


def noise_maps(
    covariance: Any, whitened: np.ndarray, number: int, rng: np.random.Generator
) -> np.ndarray:
    """Mix (probe, location) noise images into draws of maps with this (term, term) covariance."""
    terms, root = len(covariance), np.linalg.cholesky(covariance)
    left, _, right = np.linalg.svd(rng.normal(size=(number * terms, len(whitened))), False)
    mixing = root @ (left @ right).reshape(number, terms, -1)
    mixing *= np.linalg.norm(root, axis=1)[:, None] / np.linalg.norm(mixing, axis=-1, keepdims=True)
    return mixing @ whitened


def split_maps(estimate: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
    """Split the maps into independent b + c·e and b − e/c, for each e and its negative."""
    both = np.r_[noise, -noise]
    return {"estimate": estimate + _SPLIT * both, "held_out": estimate - both / _SPLIT}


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
