"""The sparse root of a precision, against dense algebra."""

import numpy as np
import pytest
from scipy import spatial

from imagereg.runtime.arrays import to_device
from imagereg.spatial.domain import Domain
from imagereg.spatial.vecchia import Whitener, earlier_neighbours, prediction_weights

DOMAIN = Domain.points(np.random.default_rng(0).uniform(0, 10, (60, 2)))
COVARIANCE = np.exp(-spatial.distance.cdist(DOMAIN.coords, DOMAIN.coords) / 4)


@pytest.mark.parametrize(("number", "tolerance"), [(59, 1e-9), (12, 0.005)])
def test_whitened_fields_are_independent(number, tolerance, x64):
    neighbours = earlier_neighbours(DOMAIN, number)
    weights = prediction_weights(
        COVARIANCE[neighbours[:, None], neighbours[..., None]], neighbours >= 0
    )
    whitener = to_device(Whitener(neighbours.clip(0), weights))
    root = np.asarray(whitener.apply(np.eye(60)))
    whitened = root.T @ COVARIANCE @ root
    np.testing.assert_allclose(np.diag(whitened), 1)
    # The Kullback-Leibler divergence from the exact law, for each location.
    assert -np.linalg.slogdet(whitened)[1] / 2 / 60 < tolerance
    np.testing.assert_allclose(whitener.apply(np.eye(60)[:2]), root[:2])
    np.testing.assert_allclose(np.linalg.slogdet(root)[1], np.log(weights[:, -1]).sum())
