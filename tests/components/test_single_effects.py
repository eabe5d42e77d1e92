import numpy as np
import pytest
from scipy import special, stats

import imagereg as ir
from imagereg.components import single_effects
from imagereg.components.linear_data import linear_data
from imagereg.components.single_effects import SingleEffects
from imagereg.locationwise.localisation import locate
from imagereg.simulate.simulation import smooth_noise
from imagereg.spatial.graph import neighbour_weights
from imagereg.spatial.patches import build_patches

SIDE = 20
GRID = ir.Domain.grid(np.ones((SIDE, SIDE), bool))
PATCHES = build_patches(neighbour_weights(GRID))
DENSE = PATCHES.loads(np.eye(SIDE**2))


def disc(row, column, radius=2):
    return (np.hypot(*(np.indices((SIDE, SIDE)).T - (row, column)).T) <= radius).ravel()


def fit(truth, rng, noise=1.0, folds=()):
    images = smooth_noise(rng, 150, GRID, 1.5)
    images -= images.mean(axis=0)
    signal = images @ truth
    outcome = signal / (signal.std() or 1) + noise * rng.normal(size=150)
    return SingleEffects(linear_data(outcome, np.ones((150, 1)), images, folds), PATCHES)


def test_maps_is_the_transpose_of_loads():
    heights = np.random.default_rng(0).normal(size=(len(DENSE), 2))
    np.testing.assert_allclose(PATCHES.maps(heights), DENSE.T @ heights, atol=1e-4)
    assert PATCHES.prior.sum() == pytest.approx(1)
    assert np.all(
        np.diff([level.sum(1).mean() for level in np.split(DENSE, PATCHES.starts[1:])]) > 0
    )


def test_one_effect_has_the_posterior_of_enumeration(monkeypatch):
    monkeypatch.setattr(single_effects, "_MISFIT", 0)
    found = fit(1.0 * disc(6, 6), np.random.default_rng(0))
    (effect,), data, noise = found.effects, found.data, found.noise[0]
    outcome, loads = data.outcome - data.outcome.mean(), DENSE @ data.images.T
    squares = np.sum(loads**2, axis=1)
    estimate, error = loads @ outcome / squares, noise / squares
    levels = np.split(np.arange(len(loads)), PATCHES.starts[1:])
    size = np.concatenate(
        [np.full(len(k), estimate[k][np.argmax((estimate**2 / error)[k])] ** 2) for k in levels]
    )
    factor = stats.norm.logpdf(estimate, 0, np.sqrt(size + error))
    factor -= stats.norm.logpdf(estimate, 0, np.sqrt(error))
    prior = PATCHES.prior * found.resolved / (PATCHES.prior @ found.resolved)
    expected = special.softmax(factor, axis=0) * prior
    np.testing.assert_allclose(effect.chance[:, 0], expected / expected.sum(), atol=2e-3)
    # With one effect the bound is tight, but for the noise's variance and the cost of entry.
    null = stats.norm.logpdf(outcome, 0, np.sqrt([[noise], [outcome.var(ddof=1)]])).sum(axis=1)
    exact = special.logsumexp(factor, b=prior) + null[0] - null[1]
    assert found.log_evidence() == pytest.approx(exact - 1, abs=0.5)
    draws = found.draw(np.random.default_rng(0), 4000)
    np.testing.assert_allclose(draws.mean(axis=0), found.mean(), atol=0.05 * found.mean().max())


def test_a_fold_does_not_see_its_own_outcomes():
    rows = np.arange(30)
    first = fit(1.0 * disc(6, 6), np.random.default_rng(0), folds=[rows])
    changed = first.data.outcome.copy()
    changed[rows] = changed[rows][::-1]
    second = SingleEffects(first.data._replace(outcome=changed), PATCHES)
    predictions = [own.data.predictions(own.signal()) for own in (first, second)]
    np.testing.assert_allclose(*predictions, atol=0.01)


def test_sets_hold_effects_at_their_rate_and_noise_gives_none():
    rng, hits, false = np.random.default_rng(0), [], 0
    for _ in range(30):
        truth = 1.0 * disc(*rng.integers(2, 8, 2)) - disc(*rng.integers(12, 18, 2))
        for effect in locate(fit(truth, rng)):
            if effect.probability >= 0.95 and effect.gate <= 0.05:
                hits.append(np.any(truth[effect.covered_before < 0.95] == effect.sign))
        false += any(effect.gate <= 0.05 for effect in locate(fit(0 * truth, rng)))
    assert len(hits) >= 55 and np.mean(hits) >= 0.95
    assert false <= 3


def test_in_smooth_images_the_map_is_no_spike_and_a_set_still_holds_a_point():
    point, held = 100, []
    for rng in map(np.random.default_rng, range(30)):
        images = smooth_noise(rng, 150, GRID, 3).astype(np.float32)
        images -= images.mean(axis=0)
        outcome = images[:, point] + rng.normal(size=150)
        fit = SingleEffects(linear_data(outcome, np.ones((150, 1)), images), PATCHES)
        assert fit.mean().max() < 0.2 * fit.mean().sum()
        held.append(locate(fit)[0].covered_before[point] < 0.95)
    assert np.mean(held) >= 0.85
