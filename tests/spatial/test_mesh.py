import numpy as np
import pytest
import shapely
from scipy import ndimage, sparse

from imagereg import Domain, InputError
from imagereg.simulate.splines import splines_horseshoe
from imagereg.spatial.mesh import as_mesh, mesh_from_polygon
from imagereg.spatial.outline import mesh_from_mask, mesh_from_points
from imagereg.spatial.slices import slices_of

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])


def pieces(mesh):
    """A label for each triangle, which connected triangles share."""
    edges = (mesh.triangles.ravel(), np.roll(mesh.triangles, 1, 1).ravel())
    graph = sparse.coo_array((np.ones(len(edges[0])), edges), (len(mesh.vertices),) * 2)
    return sparse.csgraph.connected_components(graph)[1][mesh.triangles[:, 0]]


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_polygon_with_a_hole_and_an_island_is_filled_exactly(unit):
    region = shapely.box(0, 0, 5, 4).difference(shapely.box(1, 1, 3, 2)) | shapely.box(6, 0, 8, 1)
    region = shapely.transform(region, lambda points: unit * points)
    mesh = as_mesh(mesh_from_polygon(region, 120))
    assert (shapely.union_all(shapely.polygons(mesh.corners)) ^ region).area < 1e-9 * region.area
    assert 95 < len(mesh.triangles) < 145
    assert np.degrees(mesh.smallest_angles.min()) >= 20
    assert len(set(pieces(mesh))) == 2


def test_a_sharp_corner_is_not_refined_for_ever():
    mesh = as_mesh(mesh_from_polygon([(0, 0), (10, 0), (10, 0.5)], 10))
    assert mesh.areas.sum() == pytest.approx(2.5)
    assert len(mesh.triangles) < 100


@pytest.mark.parametrize("seed", range(12))
def test_ragged_masks_keep_every_pixel_and_their_pieces(seed):
    rng = np.random.default_rng(seed)
    mask = ndimage.gaussian_filter(rng.normal(size=(30, 36)), seed % 4) > 0
    mesh = as_mesh(mesh_from_mask(mask, (5, 40, 200)[seed % 3]))
    held = mesh.locate(np.argwhere(mask))
    assert (held >= 0).all()
    labels, number = ndimage.label(mask, np.ones((3, 3)))
    assert len(set(zip(labels[mask], pieces(mesh)[held], strict=True))) == number
    assert len(set(pieces(mesh)[held])) == number


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2)])
def test_tiny_masks(shape):
    mask = np.ones(shape, bool)
    assert (mesh_from_mask(mask, 1).locate(np.argwhere(mask)) >= 0).all()


def test_a_hole_stays_open():
    radius = np.hypot(*(np.indices((50, 50)) - 25))
    assert mesh_from_mask((radius < 24) & (radius > 5), 40).locate(np.array([[25, 25]])) == -1


@pytest.mark.parametrize("triangles", [20, 90, 346])
def test_the_gap_of_the_horseshoe_stays_open(triangles):
    domain = splines_horseshoe(2).study.domain
    for mesh in (slices_of(domain)[0].mesh(triangles), mesh_from_points(domain.coords, triangles)):
        assert (mesh.locate(domain.coords) >= 0).all()
        for x in np.linspace(0.2, 3, 30):
            assert (mesh.locate(np.c_[np.full(41, x), np.linspace(-0.1, 0.1, 41)]) < 0).any()


def test_scattered_points_are_all_held():
    points = np.random.default_rng(0).normal(size=(600, 2)) * [3, 1]
    assert (as_mesh(mesh_from_points(points, 30)).locate(points) >= 0).all()


def test_every_slice_of_the_mni_mask_is_held():
    from nilearn.datasets import load_mni152_brain_mask

    image = load_mni152_brain_mask(3)
    for plane in slices_of(Domain.grid(image.get_fdata() > 0, image.affine)):
        mesh = plane.mesh(int(len(plane.points) ** 0.5))
        assert (mesh.locate(plane.points) >= 0).all()
        assert np.degrees(mesh.smallest_angles.min()) > 15


def test_an_oblique_slice_keeps_its_distances():
    affine = np.eye(4)
    affine[:3, :3] = [[2, 0.3, 0], [0.2, 0.1, 3], [0.1, 2.5, 0.2]]
    domain = Domain.grid(np.ones((4, 3, 5), bool), affine)
    slices = slices_of(domain)
    assert len(slices) == 3
    inside, outside = slices[1].points, domain.coords[slices[1].locations]
    np.testing.assert_allclose(*(np.linalg.norm(p - p[7], axis=1) for p in (inside, outside)))


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ("mesh.txt", "pair of arrays"),
        ((np.eye(3), [[0, 1, 2]]), r"\(vertex, 2\)"),
        ((SQUARE[:3], [[1, 2, 3]]), "subtract 1"),
        ((SQUARE, [[0, 2, 4]]), "no area"),
        ((SQUARE, [[0, 1, 2], [0, 1, 3]]), "overlap"),
        ((SQUARE, [[0, 1, 2], [0, 4, 3], [4, 2, 3]]), "tear"),
    ],
)
def test_bad_meshes_are_refused(mesh, message):
    with pytest.raises(InputError, match=message):
        as_mesh(mesh)


def test_a_polygon_that_crosses_itself_is_refused():
    with pytest.raises(InputError, match="not valid"):
        mesh_from_polygon(SQUARE[[0, 2, 1, 3]])
