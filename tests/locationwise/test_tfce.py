"""TFCE against nilearn on a volume, and against its definition on any graph."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

import imagereg as ir
from imagereg.locationwise.tfce import Enhancer
from imagereg.spatial.graph import neighbour_weights


def test_scores_are_nilearns_on_a_volume():
    rng = np.random.default_rng(0)
    mask = rng.random((9, 8, 7)) < 0.85
    images = ndimage.gaussian_filter(rng.normal(size=(12, *mask.shape)), (0, 1, 1, 1))[:, mask]
    masker = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4))).fit()
    theirs = permuted_ols(rng.normal(size=(12, 1)), images, n_perm=0, masker=masker, tfce=True)
    ours = Enhancer(ir.Domain.grid(mask))(theirs["t"][0])
    np.testing.assert_allclose(ours, theirs["tfce"][0], rtol=1e-6)


@pytest.mark.parametrize("kind", ["surface", "points"])
@pytest.mark.parametrize("decimals", [0, 8])
def test_scores_follow_the_definition_with_ties_and_islands(kind, decimals):
    rng = np.random.default_rng(0)
    points = rng.random((150, 2))
    domain = ir.Domain.points(points)
    if kind == "surface":
        domain = ir.Domain.surface(points, Delaunay(points).simplices)
    domain = domain.restrict(rng.random(150) < 0.7)
    values = np.round(rng.normal(size=domain.size) + 2 * np.sin(6 * domain.coords[:, 0]), decimals)
    weights, expected = neighbour_weights(domain), np.zeros(domain.size)
    for threshold in np.linspace(0, np.abs(values).max(), 101)[1:]:
        for sign in (-1, 1):
            inside = np.flatnonzero(sign * values >= threshold)
            labels = connected_components(weights[inside][:, inside])[1]
            expected[inside] += sign * np.sqrt(np.bincount(labels))[labels] * threshold**2
    np.testing.assert_allclose(Enhancer(domain)(values), expected, rtol=1e-8, atol=1e-9)


def test_a_flat_map_is_one_cluster_or_none():
    enhance = Enhancer(ir.Domain.grid(np.ones(4, bool)))
    assert not enhance(np.zeros(4)).any()
    np.testing.assert_allclose(enhance(np.ones(4)), 2 * np.sum(np.linspace(0, 1, 101) ** 2))
