import numpy as np
import pytest
from scipy import stats
from scipy.spatial import Delaunay

from imagereg.simulate.simulation import smooth_noise
from imagereg.spatial.domain import Domain
from imagereg.spatial.random_field import curvatures, familywise_p_values


def test_curvatures_of_a_stationary_field_on_a_square_and_its_mesh():
    grid = Domain.grid(np.ones((41, 41)))
    fields, side = smooth_noise(np.random.default_rng(0), 600, grid, 3), 40 / (3 * np.sqrt(2))
    for domain in (grid, Domain.surface(grid.coords, Delaunay(grid.coords).simplices)):
        np.testing.assert_allclose(curvatures(domain, fields), [1, 2 * side, side**2, 0], rtol=0.12)


@pytest.mark.parametrize("shape", [(200,), (30, 30), (14, 14, 14)])
def test_the_threshold_holds_the_familywise_error_and_beats_bonferroni(shape):
    domain = Domain.grid(np.ones(shape))
    fields = smooth_noise(np.random.default_rng(0), 1000, domain, 3)
    least = 2 * stats.norm.sf(np.abs(fields).max(axis=1))
    errors = np.mean(familywise_p_values(domain, least, fields[:100]) <= 0.05)
    assert 0.025 < errors < 0.075
    assert errors > np.mean(least * domain.size <= 0.05)
