import numpy as np
import pytest

import imagereg as ir
from imagereg.spatial.smoothing import smooth
from tests.data.surfaces import lattice

SQUARE = lattice(41)


def smoothed(image, domain, fwhm):
    images = np.array([image], float)
    smooth(images, domain, fwhm)
    return images[0]


@pytest.mark.parametrize(
    "domain",
    [
        ir.Domain.grid(np.ones((41, 21, 1), bool), np.diag([1, 2, 1, 1])),
        ir.Domain.surface(*SQUARE),
        ir.Domain.points(SQUARE[0]),
    ],
    ids=lambda domain: domain.kind,
)
def test_a_spike_spreads_to_the_width_asked_for(domain):
    distance = np.linalg.norm(domain.coords - [20, 20, 0], axis=1)
    result = smoothed(distance == 0, domain, 8)
    assert result.sum() == pytest.approx(1, abs=1e-3)
    assert result @ distance**2 / 2 == pytest.approx(8**2 / np.log(256), rel=0.01)
    np.testing.assert_allclose(result[distance == 4] / result.max(), 0.5, atol=0.035)


@pytest.mark.parametrize(
    "domain", [ir.Domain.grid(np.ones((41, 41), bool), np.eye(3)), ir.Domain.surface(*SQUARE)]
)
def test_edges_and_gaps_leak_nothing(domain):
    domain = domain.restrict(np.random.default_rng(0).random(domain.size) < 0.8)
    image = np.where(np.arange(domain.size) % 7, 3.0, np.nan)
    np.testing.assert_allclose(smoothed(image, domain, 6), image)


def test_smoothing_follows_the_mesh_and_not_the_gap_between_its_folds():
    vertices, faces = lattice(5)
    folds = ir.Domain.surface(
        np.r_[vertices, vertices + 0.1 * np.eye(3)[2]], np.r_[faces, faces + 25]
    )
    image = np.repeat([0.0, 1], 25)
    np.testing.assert_allclose(smoothed(image, folds, 5), image, atol=1e-12)
