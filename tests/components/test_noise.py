"""The held noise against the covariance that made the images."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import imagereg as ir
from imagereg.components.noise import local
from imagereg.components.noise.covariance import fit_full_noise
from imagereg.simulate.ping import ping_image_on_scalar


def noise_of(images, domain):
    residuals = images - images.mean(axis=0)
    residuals /= residuals.std(ddof=1)
    return fit_full_noise(
        residuals, len(images) - 1, domain, constant=np.ones(domain.size), gain=np.ones(domain.size)
    )


def test_taking_out_broad_patterns_does_not_shorten_the_noises_range():
    ranges = []
    for seed in range(4):
        study = ping_image_on_scalar(side=12, margin=0, seed=seed).study
        images, time = study.images["image"], study.table["time"].to_numpy()
        images = images - np.outer(time, time @ images / (time @ time))
        ranges.append(noise_of(images, study.domain).local.parameters["noise_range"])
    # The design's range is half the side.
    assert 0.75 < np.mean(ranges) / 6 < 1.33


def test_locations_are_factored_one_batch_at_a_time(monkeypatch):
    """Two batched factorisations in one program can deadlock a CPU's thread pool."""
    domain = ir.Domain.grid(np.ones((7, 7), bool))
    images = np.random.default_rng(0).normal(size=(12, 49)).cumsum(axis=1)
    whole, shapes, weights = noise_of(images, domain), [], local._weights

    def recorded(scores, prior, table, offsets, *rest):
        if not isinstance(scores, jax.core.Tracer):
            shapes.append(len(offsets))
        return weights(scores, prior, table, offsets, *rest)

    monkeypatch.setattr(local, "_BATCH", 20)
    monkeypatch.setattr(local, "_weights", recorded)
    weights = noise_of(images, domain).local.whitener.weights
    np.testing.assert_allclose(weights, whole.local.whitener.weights)
    assert shapes == [20, 20, 20]


@pytest.fixture(scope="module")
def two_scales():
    """Noise with a short and a long correlation, its covariance, and the fit to 30 images."""
    domain, rng = ir.Domain.grid(np.ones((28, 28), bool)), np.random.default_rng(0)
    squares = cdist(domain.coords, domain.coords, "sqeuclidean")
    covariance = 0.2 * np.eye(784) + 0.4 * np.exp(-squares / 3) + 0.4 * np.exp(-squares / 60)
    images = rng.normal(size=(70, 784)) @ np.linalg.cholesky(covariance).T
    unit = (images[:30] - images[:30].mean(axis=0)).std(ddof=1)
    return images[30:] / unit, covariance / unit**2, squares, noise_of(images[:30], domain)


@pytest.mark.parametrize("width", [1, 2, 4, 8])
def test_a_blobs_height_has_the_error_that_the_noise_claims(two_scales, width):
    _, covariance, squares, noise = two_scales
    root, broad = noise.local.whitener.matrix().toarray(), noise.directions
    held = np.linalg.inv(root.T @ root) + broad.T * noise.variances @ broad
    blobs = np.exp(-squares[::13] / (2 * width**2))
    weights = np.linalg.solve(held, blobs.T).T
    actual, claimed = np.vecdot(weights @ covariance, weights), np.vecdot(weights, blobs)
    assert 0.8 < np.sqrt(np.mean(actual / claimed)) < 1.2


@pytest.mark.parametrize("white", [0, 0.125, 0.5])
def test_white_variance_beyond_the_noise_is_measured(two_scales, white):
    images, _, _, noise = two_scales
    added = white**0.5 * np.random.default_rng(1).normal(size=images.shape)
    assert noise.white_excess(images + added) == white
