import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy.spatial import Delaunay

from imagereg.spatial.bernstein import (
    bernstein,
    energy_matrix,
    evaluation_matrix,
    exponents,
    smooth_space,
    spline_basis,
)
from imagereg.spatial.mesh import Mesh

SPACES = [(1, 0), (2, 1), (3, 0), (5, 1), (6, 2), (8, 3)]


def random_mesh(rng):
    """The unit square, with each triangle's corners in a random order."""
    vertices = np.r_[[[0, 0], [0, 1], [1, 0], [1, 1]], rng.uniform(0.15, 0.85, (6, 2))]
    return Mesh(vertices, rng.permuted(Delaunay(vertices).simplices, axis=1))


def random_polynomial(rng, degree):
    return rng.normal(size=(degree + 1,) * 2) * (np.indices((degree + 1,) * 2).sum(0) <= degree)


@pytest.mark.parametrize(("degree", "smoothness"), SPACES)
@pytest.mark.parametrize("seed", range(2))
def test_polynomials_are_reproduced_with_their_energy(degree, smoothness, seed):
    rng = np.random.default_rng(seed)
    mesh, points = random_mesh(rng), rng.random((4000, 2))
    coef = random_polynomial(rng, degree)
    basis, values = (
        spline_basis(mesh, points, degree, smoothness),
        polynomial.polyval2d(*points.T, coef),
    )
    scores, matrix = basis.project(values), basis.matrix()
    np.testing.assert_allclose(basis.expand(scores), values, atol=1e-6)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(len(scores)), atol=1e-5)
    np.testing.assert_allclose(basis.leverage, np.square(matrix).sum(axis=1), atol=1e-7)

    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    energy = 0
    for x, y, times in ((2, 0, 1), (1, 1, 2), (0, 2, 1)):
        second = polynomial.polyder(polynomial.polyder(coef, x, axis=0), y, axis=1)
        at_nodes = polynomial.polygrid2d((nodes + 1) / 2, (nodes + 1) / 2, second)
        energy += times * weights @ at_nodes**2 @ weights / 4
    assert basis.roughness @ scores**2 == pytest.approx(energy, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(("degree", "smoothness"), SPACES)
def test_derivatives_agree_across_edges_up_to_the_smoothness(degree, smoothness):
    rng = np.random.default_rng(degree)
    mesh = random_mesh(rng)
    joined, free = smooth_space(mesh, degree, smoothness)
    spline = (joined @ free @ rng.normal(size=free.shape[1])).reshape(len(mesh.triangles), -1)
    steps, jumps = np.linspace(-1, 1, degree + 1), []
    for first, second in zip(*np.triu_indices(len(spline), 1), strict=True):
        edge = mesh.vertices[np.intersect1d(*mesh.triangles[[first, second]])]
        if len(edge) == 2:
            across = (edge[1] - edge[0]) @ [[0, 0.1], [-0.1, 0]]
            line = rng.dirichlet([1, 1]) @ edge + np.outer(steps, across)
            one, other = (
                bernstein(mesh.barycentric(np.full(len(line), t), line), degree) @ spline[t]
                for t in (first, second)
            )
            jumps.append(polynomial.polyfit(steps, one - other, degree))
    largest = np.abs(jumps).max(axis=0)
    assert largest[: smoothness + 1].max() < 1e-7
    assert largest[smoothness + 1] > 1e-3


def test_a_plane_has_no_penalty():
    mesh = random_mesh(np.random.default_rng(0))
    plane = ((exponents(5) / 5 @ mesh.corners) @ [2, -3] + 1).ravel()
    points = np.random.default_rng(1).random((900, 2))
    np.testing.assert_allclose(evaluation_matrix(mesh, points, 5) @ plane, points @ [2, -3] + 1)
    np.testing.assert_allclose(energy_matrix(mesh, 5) @ plane, 0, atol=1e-7)
    assert (spline_basis(mesh, points, 5, 1).roughness == 0).sum() == 3


@pytest.mark.parametrize("smoothness", [0, 1])
def test_fewer_points_than_splines_are_interpolated(smoothness):
    rng = np.random.default_rng(0)
    basis = spline_basis(random_mesh(rng), rng.random((7, 2)), 5, smoothness)
    np.testing.assert_allclose(basis.expand(basis.project(np.eye(7))), np.eye(7), atol=1e-8)
    np.testing.assert_allclose(basis.leverage, 1, atol=1e-8)


@pytest.mark.parametrize(("shift", "singular"), [(0, 1), (1e-4, 0), (0.2, 0)])
def test_the_space_has_the_dimension_of_morgan_and_scott(shift, singular):
    # Of C¹ quintics: 21 + 10 an inner edge − 18 an inner vertex, + 1 where two lines cross.
    vertices = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5 + shift, 0.5]])
    mesh = Mesh(vertices, np.array([[k, (k + 1) % 4, 4] for k in range(4)]))
    assert np.linalg.matrix_rank(smooth_space(mesh, 5, 1)[1]) == 21 + 40 - 18 + singular
