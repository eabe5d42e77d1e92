import numpy as np
from scipy.spatial.distance import cdist, pdist

from imagereg.spatial.domain import Domain
from imagereg.spatial.knots import basis_family, place_knots


def test_knots_spread_evenly_over_a_ring():
    radius = np.hypot(*(np.indices((40, 40)) - 19.5))
    coords = Domain.grid((radius > 10) & (radius < 19)).coords
    knots, cell = place_knots(coords, 30), np.sqrt(len(coords) / 30)
    assert pdist(knots).min() > 0.6 * cell
    assert cdist(coords, knots).min(axis=1).max() < cell


def test_the_natural_basis_ignores_the_unit_of_length():
    coords = np.random.default_rng(0).random((200, 3))
    small, large = (basis_family(Domain.points(unit * coords), 12) for unit in (1, 1000))
    np.testing.assert_allclose(small.at(small.natural), large.at(large.natural), atol=1e-9)
    expected = np.exp(-2 * cdist(coords, place_knots(coords, 12)) ** 2)
    np.testing.assert_allclose(small.at(2), expected)
