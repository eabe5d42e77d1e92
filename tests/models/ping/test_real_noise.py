"""The held noise against the covariance that made the images."""

import jax
import numpy as np

import imagereg as ir
from imagereg.models.ping import real_noise
from imagereg.simulate.ping import ping_image_on_scalar


def noise_of(images, domain):
    residuals = images - images.mean(axis=0)
    residuals /= residuals.std(ddof=1)
    return real_noise.fit_real_noise(
        residuals, len(images) - 1, domain, constant=np.ones(domain.size)
    )


def test_taking_out_broad_patterns_does_not_shorten_the_noises_range():
    ranges = []
    for seed in range(4):
        study = ping_image_on_scalar(side=12, margin=0, seed=seed).study
        images, time = study.images["image"], study.table["time"].to_numpy()
        images = images - np.outer(time, time @ images / (time @ time))
        ranges.append(noise_of(images, study.domain).parameters["noise_range"])
    # The design's range is half the side.
    assert 0.75 < np.mean(ranges) / 6 < 1.33


def test_locations_are_factored_one_batch_at_a_time(monkeypatch):
    """Two batched factorisations in one program can deadlock a CPU's thread pool."""
    domain = ir.Domain.grid(np.ones((7, 7), bool))
    images = np.random.default_rng(0).normal(size=(12, 49)).cumsum(axis=1)
    whole, shapes, weights = noise_of(images, domain), [], real_noise._weights

    def recorded(scores, prior, table, offsets, present):
        if not isinstance(scores, jax.core.Tracer):
            shapes.append(len(offsets))
        return weights(scores, prior, table, offsets, present)

    monkeypatch.setattr(real_noise, "_BATCH", 20)
    monkeypatch.setattr(real_noise, "_weights", recorded)
    np.testing.assert_allclose(noise_of(images, domain).whitener.weights, whole.whitener.weights)
    assert shapes == [20, 20, 20]
