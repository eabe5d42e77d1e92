import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel import cifti2

import imagereg as ir
from imagereg.data.formula.regression import Question, prepare

AFFINE = np.array([[-2, 0, 0, 10], [0, 2, 0, -8], [0, 0, 2, 4], [0, 0, 0, 1.0]])
IDS = ["sub-10", "sub-1", "sub-2", "sub-007"]
TABLE = pd.DataFrame({"participant_id": IDS, "age": [1.0, 2, 4, 8]})
VOLUMES = np.random.default_rng(0).normal(size=(4, 4, 6, 5)).astype(np.float32)
VERTICES, FACES = np.random.default_rng(1).normal(size=(5, 3)), np.array([[0, 1, 2], [2, 3, 4]])


def write(folder, make=lambda v: nib.Nifti1Image(v, AFFINE), suffix=".nii.gz", volumes=VOLUMES):
    for subject, volume in zip(IDS, volumes, strict=True):
        nib.save(make(volume), folder / f"{subject}{suffix}")
    return {"scan": str(folder / "sub-*")}


def scaled(volume):
    image = nib.Nifti1Image(volume, AFFINE)
    image.set_data_dtype(np.int16)
    return image


def big_endian(volume):
    return nib.Nifti1Image(volume[..., None], AFFINE, nib.Nifti1Header(endianness=">"))


@pytest.mark.parametrize(
    ("make", "suffix"),
    [
        (lambda v: nib.Nifti1Image(v, AFFINE), ".nii.gz"),
        (lambda v: nib.Nifti2Image(v, AFFINE), ".nii"),
        (lambda v: nib.Spm2AnalyzeImage(v, AFFINE), ".img"),
        (lambda v: nib.MGHImage(v, AFFINE), ".mgz"),
        (scaled, ".nii"),
        (big_endian, ".nii"),
    ],
)
def test_volume_formats(tmp_path, make, suffix):
    study = ir.load_study(TABLE, write(tmp_path, make, suffix))
    np.testing.assert_allclose(study.images["scan"], VOLUMES.reshape(4, -1), atol=1e-3)
    np.testing.assert_allclose(study.domain.affine, AFFINE, atol=1e-5)


def test_every_way_to_name_the_images_gives_the_same_study(tmp_path):
    write(tmp_path)
    paths = [tmp_path / f"{subject}.nii.gz" for subject in IDS]
    nib.save(nib.Nifti1Image(np.moveaxis(VOLUMES, 0, -1), AFFINE), tmp_path / "all.nii.gz")
    np.save(tmp_path / "all.npy", VOLUMES)
    for subject, volume in zip(IDS, VOLUMES, strict=True):
        np.save(tmp_path / f"x_{subject}.npy", volume)
    TABLE.assign(file=[path.name for path in paths]).to_csv(tmp_path / "table.csv", index=False)
    in_memory = [nib.Nifti1Image(volume, AFFINE) for volume in VOLUMES]
    loaded = [nib.load(path) for path in reversed(paths)]
    for given_as in (paths[::-1], loaded, in_memory, "file", "all.nii.gz", "all.npy", "x_*.npy"):
        study = ir.load_study(tmp_path / "table.csv", {"scan": given_as})
        np.testing.assert_array_equal(study.images["scan"], VOLUMES.reshape(4, -1))


def test_order_is_used_only_on_request(tmp_path):
    images = write(tmp_path)
    with pytest.raises(ir.InputError, match='match="order"'):
        ir.load_study(TABLE[["age"]], images)
    study = ir.load_study(TABLE[["age"]], images, match="order")
    np.testing.assert_array_equal(study.images["scan"], VOLUMES[[1, 2, 3, 0]].reshape(4, -1))
    with pytest.raises(ir.InputError, match="4 images and the table 3 rows"):
        ir.load_study(TABLE[["age"]][:3], images, match="order")
    with pytest.raises(ir.InputError, match="duplicate IDs: sub-1"):
        ir.load_study(TABLE.iloc[[0, 1, 1]], images)


def test_who_was_left_out_is_said_and_kept(tmp_path, caplog):
    images = write(tmp_path)
    table = pd.DataFrame({"subject": [*IDS[:3], "sub-5"], "age": [1, np.nan, 3, 4]})
    idata = ir.MeanImage("scan ~ 0 + age").fit(ir.load_study(table, images))
    assert dict(
        zip(idata.excluded["name"].values, idata.excluded["reason"].values, strict=True)
    ) == {
        "sub-5": "no scan image",
        "sub-007.nii.gz": "no row in the table",
        "sub-1": "missing age",
    }
    assert "1 with no scan image (sub-5); 1 with no row in the table" in caplog.text


def test_affines_are_accepted_reoriented_or_refused(tmp_path):
    images, odd = write(tmp_path), tmp_path / "sub-2.nii.gz"
    original = nib.Nifti1Image(VOLUMES[2], AFFINE)
    for image in (
        nib.Nifti1Image(VOLUMES[2], AFFINE + 1e-5 * (AFFINE != 1)),
        original.as_reoriented([[2, -1], [0, 1], [1, -1]]),
    ):
        nib.save(image, odd)
        np.testing.assert_array_equal(
            ir.load_study(TABLE, images).images["scan"][2], VOLUMES[2].ravel()
        )
    nib.save(nib.Nifti1Image(VOLUMES[2], AFFINE + np.eye(4, k=3)), odd)
    with pytest.raises(ir.InputError, match=r"sub-2\.nii\.gz is not in the space"):
        ir.load_study(TABLE, images)


@pytest.mark.parametrize("size", [4, 3])
def test_voxel_size_averages_and_keeps_the_place(tmp_path, size):
    fine = VOLUMES.repeat(2, 1).repeat(2, 2).repeat(2, 3).astype(float)  # at 1 mm
    study = ir.load_study(TABLE, write(tmp_path), voxel_size=size)
    expected = fine[:, size : 2 * size, :size, size : 2 * size].mean(axis=(1, 2, 3))
    np.testing.assert_allclose(
        study.domain.scatter(study.images["scan"])[:, 1, 0, 1], expected, atol=1e-6
    )
    corner = nib.affines.apply_affine(study.domain.affine, [-0.5] * 3)
    np.testing.assert_allclose(corner, nib.affines.apply_affine(AFFINE, [-0.5] * 3))


def test_the_default_mask_says_what_went(tmp_path, caplog):
    volumes = VOLUMES.copy()
    volumes[0, 0], volumes[:, 1], volumes[1:, 2] = np.nan, 5, 0
    study = ir.load_study(TABLE, write(tmp_path, volumes=volumes), min_nonzero=2)
    np.testing.assert_array_equal(study.images["scan"], volumes[:, 3].reshape(4, -1))
    assert "30 not finite in every subject, 30 constant, 30 non-zero in fewer than 2" in caplog.text


def test_a_mask_may_be_on_either_grid(tmp_path):
    images, mask = write(tmp_path), np.zeros((4, 6, 5), np.uint8)
    mask[:2] = 1
    coarse = ir.load_study(TABLE, images, mask=nib.Nifti1Image(mask, AFFINE), voxel_size=4)
    assert coarse.domain.mask[0].all()
    assert not coarse.domain.mask[1].any()
    again = ir.load_study(TABLE, images, mask=coarse.domain, voxel_size=4)
    np.testing.assert_array_equal(again.images["scan"], coarse.images["scan"])


def test_outliers_and_missing_coverage_are_warned_of():
    volumes = np.random.default_rng(0).normal(size=(12, 6, 6, 6))
    volumes[3] *= 5
    volumes[7, :2] = 0
    table = pd.DataFrame({"id": [f"s{k}" for k in range(12)]})
    with pytest.warns(ir.ImageregWarning) as caught:
        ir.load_study(table, {"scan": [nib.Nifti1Image(volume, AFFINE) for volume in volumes]})
    coverage, outliers = (str(warning.message) for warning in caught)
    assert "missing coverage in 1 subject (s7)" in coverage
    assert "typical: s3." in outliers


def test_gifti_and_cifti(tmp_path):
    values = VOLUMES[:, 0, 0]
    images = write(
        tmp_path, lambda v: nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(v)]), ".gii", values
    )
    with pytest.raises(ir.InputError, match="mesh"):
        ir.load_study(TABLE, images)
    np.testing.assert_array_equal(
        ir.load_study(TABLE, images, mesh=(VERTICES, FACES)).images["scan"], values
    )

    cortex = cifti2.BrainModelAxis.from_surface(np.array([4, 0, 2]), 5, "CortexLeft")
    deep = cifti2.BrainModelAxis.from_mask(np.ones((1, 1, 2)), "ThalamusLeft", AFFINE)
    series = cifti2.Cifti2Image(values, (cifti2.ScalarAxis(IDS), cortex + deep))
    nib.save(series, tmp_path / "all.dscalar.nii")
    study = ir.load_study(TABLE, {"scan": tmp_path / "all.dscalar.nii"}, mesh=(VERTICES, FACES))
    np.testing.assert_array_equal(study.images["scan"], values[:, [1, 2, 0, 3, 4]])
    np.testing.assert_allclose(
        study.domain.coords, [*VERTICES[[0, 2, 4]], [10, -8, 4], [10, -8, 6]]
    )


def test_damaged_files_are_refused_by_name(tmp_path):
    images, path = write(tmp_path), tmp_path / "sub-2.nii.gz"
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ir.InputError, match=r"sub-2\.nii\.gz cannot be read"):
        ir.load_study(TABLE, images)
    path.unlink()
    header = nib.Nifti1Header()
    header.set_data_shape((10_000, 10_000, 10_000))
    header["vox_offset"] = 352
    (tmp_path / "sub-2.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(ir.InputError, match=r"sub-2\.nii, whose header claims 10000×10000×10000"):
        ir.load_study(TABLE, images)


def test_memory_follows_the_masked_matrix(tmp_path):
    volume, rng = np.zeros((40, 40, 40), np.float32), np.random.default_rng(0)
    for number in range(200):
        volume[:10, :10, :10] = rng.normal(size=(10, 10, 10))
        nib.save(nib.Nifti1Image(volume, AFFINE), tmp_path / f"s{number}.nii")
    given = pd.DataFrame({"id": [f"s{k}" for k in range(200)]}), {"scan": tmp_path / "*.nii"}
    ir.load_study(*given)  # what a first call imports is no part of the peak
    tracemalloc.start()
    ir.load_study(*given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * volume.nbytes / 5


def test_new_subjects_are_read_again_through_the_training_mask(tmp_path):
    rng = np.random.default_rng(0)
    volumes = (rng.random((20, 4, 6, 5)) < 0.3).astype(np.float32)
    table = pd.DataFrame({"id": [f"s{k}" for k in range(20)], "score": rng.normal(size=20)})
    for subject, volume in zip(table["id"], volumes, strict=True):
        nib.save(nib.Nifti1Image(volume, AFFINE), tmp_path / f"{subject}.nii")
    images = {"lesion": tmp_path / "*.nii"}
    study = ir.load_study(table, images, voxel_size=4)
    idata = ir.ElasticNet("score ~ lesion", l1_ratio=0, penalty=0.1).fit(study)
    for rows in (2, 1):
        new = ir.load_study(table[["id"]][:rows], images)
        np.testing.assert_allclose(
            ir.predict(idata, new)["mean"], ir.predict(idata, study)["mean"][:rows]
        )


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(*[st.integers(1, 4)] * 3),
    axes=st.permutations([0, 1, 2]),
    steps=st.tuples(*[st.sampled_from([-2.5, 1, 3])] * 3),
    seed=st.integers(0, 99),
)
def test_a_map_written_out_overlays_its_inputs(shape, axes, steps, seed):
    rng, affine = np.random.default_rng(seed), np.eye(4)
    affine[:3] = np.c_[np.diag(steps)[axes], rng.integers(-50, 50, 3)]
    inside = rng.random(shape) < 0.7
    inside.flat[0] = True
    volumes = rng.normal(size=(4, *shape)) * inside
    study = ir.load_study(TABLE, {"scan": [nib.Nifti1Image(volume, affine) for volume in volumes]})
    image = nib.Nifti1Image.from_bytes(
        ir.to_image(ir.MeanImage("scan ~ 1").fit(study, num_samples=2)).to_bytes()
    )
    np.testing.assert_allclose(image.affine, affine)
    np.testing.assert_allclose(image.get_fdata(), volumes.mean(axis=0), atol=1e-6)


def test_min_coverage_keeps_gaps_for_the_models_that_can_use_them(tmp_path, caplog):
    volumes = VOLUMES.copy()
    volumes[0, 0], volumes[:2, 1] = np.nan, np.inf
    study = ir.load_study(TABLE, write(tmp_path, volumes=volumes), min_coverage=0.75)
    np.testing.assert_array_equal(study.images["scan"], volumes[:, [0, 2, 3]].reshape(4, -1))
    question = Question("scan ~ 1")
    assert prepare(question, study, keep_missing=True).domain.size == 90
    assert prepare(question, study.subset([0, 1, 2]), keep_missing=True).domain.size == 60
    assert prepare(question, study).domain.size == 60
    assert "cannot use locations with gaps" in caplog.text
    with pytest.raises(ir.InputError, match="min_coverage"):
        ir.load_study(TABLE, write(tmp_path), min_coverage=80)
