import numpy as np
import pytest

import imagereg as ir
from imagereg.spatial.graph import colour, laplacian_eigenvectors, neighbour_weights

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "domain",
    [
        ir.Domain.grid(RNG.random((6, 7, 5)) < 0.7, np.diag([2, 2, 3, 1])),
        ir.Domain.grid([True, False, True]),
        ir.Domain.points(RNG.normal(size=(60, 2))),
        ir.Domain.surface(RNG.normal(size=(5, 3)), [[0, 1, 2], [1, 2, 3]]),
    ],
    ids=repr,
)
def test_graphs_are_symmetric_and_neighbours_differ_in_colour(domain):
    weights = neighbour_weights(domain)
    np.testing.assert_array_equal(weights.toarray(), weights.toarray().T)
    first, second = weights.nonzero()
    assert (colour(weights)[first] != colour(weights)[second]).all()


def test_weights_fall_with_distance_in_spacings():
    weights = neighbour_weights(ir.Domain.grid(np.ones((3, 3), bool), np.diag([5, 5, 1])))
    distance = np.hypot(*np.mgrid[-1:2, -1:2]).ravel()
    np.testing.assert_allclose(weights.toarray()[4], np.exp(-distance) * (distance > 0))


def test_a_path_has_cosines_for_eigenvectors():
    values, vectors = laplacian_eigenvectors(ir.Domain.grid(np.ones(100, bool)), 4)
    np.testing.assert_allclose(
        values, (2 - 2 * np.cos(np.pi * np.arange(4) / 100)) / np.e, atol=1e-10
    )
    cosine = np.cos(3 * np.pi * (np.arange(100) + 0.5) / 100)
    assert abs(vectors[:, 3] @ cosine) == pytest.approx(np.linalg.norm(cosine))


def test_bad_domains_name_their_cause():
    with pytest.raises(ir.InputError, match="subtract 1"):
        ir.Domain.surface(np.eye(3), [[1, 2, 3]])
    with pytest.raises(ir.InputError, match="must be boolean"):
        ir.Domain.grid([0.2, 1])
    with pytest.raises(ir.InputError, match="empty"):
        ir.Domain.grid([False])
