import itertools
import math
from functools import partial

import numpy as np
import pytest
from scipy import special

from imagereg.runtime import arrays
from imagereg.simulate.simulation import smooth_noise
from imagereg.spatial import hermite
from imagereg.spatial.domain import Domain
from imagereg.spatial.hermite import (
    DECAY,
    degree_for,
    estimate_roughness,
    hermite_basis,
    unit_coordinates,
)
from tests.kit.compilation import assert_lowers_for_cuda

BALL = np.square(np.indices((11, 11, 11)) - 5).sum(axis=0) <= 25
DOMAINS = {
    "line": Domain.grid(np.ones(30)),
    "disc": Domain.grid(BALL[5], np.diag([1.0, 2, 1])),
    "box": Domain.grid(np.ones((6, 7, 8))),
    "ball": Domain.grid(BALL),
    "points": Domain.points(np.random.default_rng(0).normal(size=(80, 2))),
}


def eigenpair(x, k, b):
    """The closed form, on the whole line."""
    c = math.sqrt(DECAY**2 + 2 * DECAY * b)
    norm = (2 * c / np.pi) ** 0.25 / math.sqrt(2.0**k * math.factorial(k))
    value = math.sqrt(np.pi / (DECAY + b + c)) * (b / (DECAY + b + c)) ** k
    return value, norm * np.exp(-c * x**2) * special.eval_hermite(k, math.sqrt(2 * c) * x)


def matrix_of(basis, domain):
    return basis.project(np.eye(domain.size))


def test_the_closed_form_gives_the_kernel_by_mercers_sum():
    x = np.linspace(-1, 1, 9)
    total = sum(v * np.outer(f, f) for v, f in (eigenpair(x, k, 0.5) for k in range(120)))
    kernel = np.exp(-DECAY * (x**2 + x[:, None] ** 2) - 0.5 * (x - x[:, None]) ** 2)
    np.testing.assert_allclose(total, kernel, atol=1e-8)


@pytest.mark.parametrize("name", DOMAINS)
def test_the_basis_is_orthonormal_and_spans_the_eigenfunctions(name):
    domain = DOMAINS[name]
    basis, coords = hermite_basis(domain, 20, 4), unit_coordinates(domain)
    matrix, axes = matrix_of(basis, domain), coords.shape[1]
    assert matrix.shape[1] == math.comb(4 + axes, axes)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(matrix.shape[1]), atol=1e-10)
    np.testing.assert_allclose(basis.expand(np.eye(matrix.shape[1])), matrix.T, atol=1e-10)
    for orders in itertools.product(range(5), repeat=axes):
        if sum(orders) <= 4:
            f = math.prod(eigenpair(x, k, 20)[1] for x, k in zip(coords.T, orders, strict=True))
            np.testing.assert_allclose(matrix @ (f @ matrix), f, atol=1e-9)


@pytest.mark.parametrize("mask", [np.eye(12), np.tri(30), np.ones((1, 9, 1)), BALL])
def test_dependent_functions_are_dropped(mask):
    domain = Domain.grid(mask)
    matrix = matrix_of(hermite_basis(domain, 2, 16), domain)
    assert matrix.shape[1] <= domain.size
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(matrix.shape[1]), atol=1e-6)


def test_the_device_applies_the_same_basis(monkeypatch):
    monkeypatch.setattr(hermite, "row_blocks", partial(hermite.row_blocks, entries=8 * BALL.size))
    basis = hermite_basis(DOMAINS["ball"], 20, 4)
    matrix = matrix_of(basis, DOMAINS["ball"])
    monkeypatch.setattr(arrays, "_MANY_LOCATIONS", 1)
    np.testing.assert_allclose(basis.expand(np.eye(35)), matrix.T, atol=1e-12)
    np.testing.assert_allclose(basis.project(matrix.T), np.eye(35), atol=1e-10)
    np.testing.assert_allclose(basis.dense(), matrix, atol=1e-7)
    for step in (hermite.along_axes, hermite.each_along_axes):
        assert_lowers_for_cuda(step, np.ones((2, 35)), basis.axes, *[np.arange(125)] * 2)


def test_the_papers_ratio_gives_the_papers_degree():
    assert degree_for(Domain.grid(np.ones((20, 20, 20))), 200, 0.6) == 14


@pytest.mark.parametrize("white", [0, 1])
def test_roughness_is_recovered_whatever_the_white_noise(white):
    rng, domain = np.random.default_rng(0), Domain.grid(np.ones((41, 41)))
    images = smooth_noise(rng, 64, domain, 2) + white * smooth_noise(rng, 64, domain, 0)
    assert estimate_roughness(domain, images) == pytest.approx(1 / (4 * (2 / 20) ** 2), rel=0.2)
