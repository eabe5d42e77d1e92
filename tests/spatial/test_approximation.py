import numpy as np
import pytest
from scipy import ndimage, stats

from imagereg.spatial.approximation import NULL_MAPS, layout_of, remainder_weight

SIDE = 24
COORDS = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
LAYOUT = layout_of(COORDS)


def noise(rng, number, width):
    fields = rng.normal(size=(number, SIDE, SIDE))
    fields = ndimage.gaussian_filter(fields, (0, width, width), mode="wrap")
    return (fields / fields.std()).reshape(number, -1)


@pytest.mark.parametrize("width", [0, 2])
def test_noise_alone_seldom_makes_a_remainder(width):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        fit, t, *null = noise(rng, 2 + NULL_MAPS, width)
        alarms += remainder_weight(LAYOUT, fit, t, 1e6, np.array(null)).any()
    assert alarms <= stats.binom.ppf(0.999, 100, 0.05)


def test_the_weight_is_the_remainders_share_of_the_gaps_variance():
    rng = np.random.default_rng(0)
    fit, t, *null = noise(rng, 2 + NULL_MAPS, 0)
    t += 3 * rng.normal(size=len(t))
    weight = remainder_weight(LAYOUT, fit, t, 1e6, np.array(null))
    assert weight.min() == pytest.approx(9 / 10, abs=0.03)
    assert weight.max() < 1


def test_the_weight_is_high_where_the_remainder_is():
    rng = np.random.default_rng(0)
    fit, t, *null = noise(rng, 2 + NULL_MAPS, 0)
    patch = (COORDS < 3).all(axis=1)
    weight = remainder_weight(LAYOUT, fit, t + 4 * patch, 1e6, np.array(null))
    assert weight[patch].min() > 0.8
    assert np.median(weight[~patch]) < 0.5
