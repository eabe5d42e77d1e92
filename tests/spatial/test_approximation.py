from itertools import product

import numpy as np
import pytest
from scipy import ndimage, stats

from imagereg.spatial.approximation import NULL_MAPS, layout_of, remainder_weight, tree_posterior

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
    assert np.median(weight) == pytest.approx(9 / 10, abs=0.05)
    assert weight.max() < 1


def test_the_weight_is_high_where_the_remainder_is():
    rng = np.random.default_rng(0)
    fit, t, *null = noise(rng, 2 + NULL_MAPS, 0)
    patch = (COORDS < 3).all(axis=1)
    weight = remainder_weight(LAYOUT, fit, t + 4 * patch, 1e6, np.array(null))
    assert weight[patch].min() > 0.8
    assert np.median(weight[~patch]) < 0.1


def test_the_trees_posterior_is_the_sum_over_all_states():
    rng = np.random.default_rng(0)
    likelihood, change, prior = rng.random((4, 3)), np.array([0.3, 0.1]), np.array([0.6, 0.3, 0.1])
    posterior, draws = np.zeros((4, 3)), np.zeros((3, 3))
    for states in product(range(3), repeat=7):  # cell k has the parent (k − 1) // 2
        chance, drawn = prior[states[0]] * likelihood[range(4), states[3:]].prod(), np.zeros((3, 3))
        drawn[0, states[0]] = 1
        for cell, depth in enumerate((1, 1, 2, 2, 2, 2), 1):
            anew = change[depth - 1] * prior[states[cell]]
            either = anew + (1 - change[depth - 1]) * (states[cell] == states[(cell - 1) // 2])
            chance *= either
            drawn[depth, states[cell]] += anew / either
        posterior[range(4), states[3:]] += chance
        draws += chance * drawn
    order = [0, 2, 1, 3]  # leaves j and j + 2 share a parent
    found, total = tree_posterior(likelihood[order].T, change, prior), posterior[0].sum()
    np.testing.assert_allclose(found[0].T, posterior[order] / total)
    np.testing.assert_allclose(found[1], draws / total)


@pytest.mark.parametrize("shape", [(40,), (12, 15), (1, 9, 8), (7, 8, 9)])
def test_a_grids_neighbours_are_as_near_as_a_search_finds(shape):
    mask = np.ones(shape, bool)
    mask[(slice(2),) * len(shape)] = False
    coords = np.argwhere(mask) * [1.0, 1.2, 0.9][: len(shape)]
    found, searched = (
        np.linalg.norm(coords[layout.neighbours] - coords, axis=-1)
        for layout in (layout_of(coords, mask), layout_of(coords))
    )
    assert np.isclose(found, searched).all(axis=0).mean() > 0.95
    assert found.max() <= 1.2 * searched.max()


@pytest.mark.parametrize("size", [1, 2, 3, 37])
def test_every_location_has_a_leaf_and_a_huge_gap_is_left_to_least_squares(size):
    rng = np.random.default_rng(0)
    layout, null = layout_of(rng.random((size, 3))), rng.normal(size=(NULL_MAPS, size))
    assert len(set(layout.leaves)) == size
    weight = remainder_weight(layout, np.zeros(size), np.full(size, 1e9), 20, null)
    assert ((weight > 0.999) & (weight < 1)).all()
