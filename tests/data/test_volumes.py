"""Masks, atlases, headers and subjects that are not what they seem."""

import warnings
from contextlib import suppress

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import imagereg as ir
from imagereg.data.images.quality import check_subjects
from imagereg.data.study import images_on
from imagereg.results.geometry import domain_of
from imagereg.runtime.messages import Notes
from tests.data.surfaces import LEFT, cortex, dense, gifti

pytestmark = pytest.mark.filterwarnings("error::imagereg.ImageregWarning")

RNG = np.random.default_rng(0)
AFFINE = np.diag([2.0, 2, 2, 1])
TABLE = pd.DataFrame({"id": [f"s{k}" for k in range(6)], "score": RNG.normal(size=6)})
VOLUMES = RNG.normal(size=(6, 4, 3, 3))
SLAB = np.indices((4, 3, 3))[0]


def nifti(values, dtype=None):
    image = nib.Nifti1Image(np.asarray(values, float), AFFINE)
    image.set_data_dtype(dtype or float)
    return nib.Nifti1Image.from_bytes(image.to_bytes())


def load(volumes=VOLUMES, **options):
    images = [own if hasattr(own, "header") else nifti(own) for own in volumes]
    return ir.load_study(TABLE[: len(images)], {"y": images}, **options)


def fit(study):
    return ir.MassUnivariate("y ~ 1").fit(study, num_samples=2)


@pytest.mark.parametrize("dtype", ["f4", "u1", "i2"])
def test_masks_of_probabilities_and_of_scaled_integers(dtype):
    with pytest.warns(ir.ImageregWarning, match="probabilities, so it keeps those of 0.5"):
        study = load(mask=nifti(np.array([0.01, 0.4, 0.6, 0.95])[SLAB], dtype))
    np.testing.assert_array_equal(study.domain.mask, SLAB > 1)
    for mask in (SLAB > 0, 255 * (SLAB > 0), SLAB):
        np.testing.assert_array_equal(load(mask=nifti(mask, dtype)).domain.mask, SLAB > 0)
    with pytest.warns(ir.ImageregWarning, match="not binary"):
        load(mask=nifti(np.array([0, 3, 60, 100])[SLAB], dtype))


def test_atlases_of_scaled_integers_and_of_probabilities():
    idata = fit(load())
    means = {k: VOLUMES[:, k].mean() for k in (1, 2, 3)}
    chances = np.stack([0.1 + 0.7 * (k == SLAB) for k in means], axis=-1)
    for atlas in (nifti(SLAB, "i2"), nifti(SLAB, "u1"), nifti(chances)):
        found = ir.regions(idata, atlas).set_index("label")["mean"].to_dict()
        assert found == pytest.approx(means)
    with pytest.raises(ir.InputError, match="probabilities"):
        ir.regions(idata, nifti(chances[..., 0], "u1"))


def test_region_names_in_every_form(tmp_path):
    idata = fit(load())
    (tmp_path / "lut.txt").write_text(
        "# a table\n0 Unknown 0 0 0\n3 c 1 1 1\n1 a 2 2 2\n2 b 3 3 3\n"
    )
    for names in (
        [*"abc"],
        ["Background", *"abcd"],
        {"1": "a", 2: "b", 3: "c"},
        tmp_path / "lut.txt",
    ):
        assert ir.regions(idata, SLAB, names).sort_values("label")["region"].tolist() == [*"abc"]
    with pytest.raises(ir.InputError, match="2 names, and the atlas has 3 labels"):
        ir.regions(idata, SLAB, ["a", "b"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda v: 1000 * v, "s2 may be on another scale"),
        (lambda v: v / 100, "s2 may be on another scale"),
        (lambda v: v + 500, "s2 may be on another scale"),
        (lambda v: 0 * v, "zero everywhere for s2"),
        (lambda v: VOLUMES[0], "same image stands for s0 and s2"),
        (lambda v: np.where(SLAB, np.nan, v), r"not finite in 1 subject \(s2\)"),
    ],
)
def test_a_subject_unlike_the_rest_is_named(change, cause):
    with pytest.warns(ir.ImageregWarning, match=cause):
        load([change(own) if k == 2 else own for k, own in enumerate(VOLUMES)])


def test_an_empty_subject_is_left_out():
    with pytest.warns(ir.ImageregWarning, match=r"no finite value in the y image \(s0\)"):
        study = load([np.nan * VOLUMES[0], *VOLUMES[1:]])
    np.testing.assert_array_equal(study.images["y"], VOLUMES[1:].reshape(5, -1))
    assert study.subjects.tolist() == study.table["id"].tolist() == TABLE["id"][1:].tolist()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h: h.set_qform(np.diag([-2.0, 2, 2, 1]), 1), "mirror images"),
        (lambda h: h.set_qform(AFFINE + 30 * np.eye(4, k=3), 2), "disagree on one space"),
        (lambda h: h.set_zooms((1, 1, 1)), "pixdim"),
        (lambda h: h.set_xyzt_units("meter"), "metres"),
    ],
)
def test_a_header_that_contradicts_itself_is_named(change, cause):
    odd = nifti(VOLUMES[0])
    change(odd.header)
    with pytest.warns(ir.ImageregWarning, match=f"In 1 image .*{cause}"):
        np.testing.assert_array_equal(load([odd, *VOLUMES[1:]]).domain.affine, AFFINE)


@pytest.mark.parametrize("voxel_size", [None, 4])
@pytest.mark.parametrize("code", [1, 3, 4])
def test_maps_keep_the_space_code(tmp_path, code, voxel_size):
    images = [nifti(own) for own in VOLUMES]
    for image in images:
        image.set_sform(AFFINE, code)
    idata = ir.load(ir.save(fit(load(images, voxel_size=voxel_size)), tmp_path / "fit.nc"))
    header = nib.Nifti1Image.from_bytes(ir.to_image(idata).to_bytes()).header
    assert header["sform_code"] == header["qform_code"] == code


def test_new_subjects_are_smoothed_as_the_training_ones_were(tmp_path):
    study = load(mask=SLAB > 0, fwhm=5)
    assert study.images["y"].std() < 0.5
    domain = domain_of(ir.load(ir.save(fit(study), tmp_path / "fit.nc")))
    for new in (load(VOLUMES[:2]), load(VOLUMES[:2], fwhm=5), study.subset([0, 1])):
        np.testing.assert_allclose(images_on(new, "y", domain, None), study.images["y"][:2])


@pytest.mark.parametrize("name", ["nii", "mgh", "gii", "dscalar.nii", "npy", "curv"])
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    path, values = tmp_path / f"s0.{name}", np.arange(16, dtype=np.float32)
    if name in ("npy", "curv"):
        (np.save if name == "npy" else nib.freesurfer.write_morph_data)(path, values)
    else:
        volume = (values.reshape(4, 2, 2), AFFINE)
        images = {
            "nii": nib.Nifti1Image(*volume),
            "mgh": nib.MGHImage(*volume),
            "gii": gifti(values),
        }
        nib.save(images.get(name, dense(values, cortex("CortexLeft"))), path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(60):
        damaged = bytearray(whole[: rng.integers(len(whole))] if rng.random() < 0.3 else whole)
        for position in rng.integers(len(damaged), size=3) if damaged else ():
            damaged[position] = rng.integers(256)
        path.write_bytes(damaged)
        with warnings.catch_warnings(action="ignore"), suppress(ir.InputError):
            mesh = None if name in ("nii", "mgh") else LEFT
            assert len(ir.load_study(TABLE[:1], {"y": [path]}, mesh=mesh)) == 1


@pytest.mark.parametrize(
    "options",
    [
        *({"images": {"y": bad}} for bad in (3, None, "", VOLUMES, {"up": "a"}, [], "x" * 5000)),
        *({"mask": bad} for bad in (3, "none.nii", [], {"left": 1}, [[1], [1, 2]], object())),
        *({"mesh": bad} for bad in (3, "none.gii", ["a", "b"], (1, 2), {"up": LEFT})),
        *({"table": bad} for bad in (3, {"id": [1]}, TABLE[:0])),
        *({"fwhm": -1}, {"fwhm": "6"}, {"coords": np.eye(3)}, {"names": ["a"]}, {"replace": [1]}),
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_wrong_argument_is_an_input_error(options):
    with pytest.raises(ir.InputError):
        ir.load_study(**{"table": TABLE, "images": {"y": list(map(nifti, VOLUMES))}} | options)


def test_a_tiny_lesion_is_not_on_another_scale():
    lesions = np.zeros((12, 2000))
    for row in range(1, 12):
        lesions[row, : 100 * row] = 1
    lesions[0, :3] = [0.02, 0.05, 0.1]
    notes = Notes()
    check_subjects("lesion", lesions, [f"s{k}" for k in range(12)], notes)
    assert notes == []


@pytest.mark.parametrize("voxel_size", [None, 4])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.AnalyzeImage])
def test_images_with_no_orientation_give_maps_with_none(tmp_path, kind, voxel_size):
    for who, values in zip(TABLE["id"], VOLUMES, strict=True):
        image = kind(values, None)
        image.header.set_zooms((2, 2, 2))
        nib.save(image, tmp_path / f"{who}.img")
    with pytest.warns(ir.ImageregWarning, match="no orientation"):
        study = ir.load_study(TABLE, {"y": str(tmp_path / "*.img")}, voxel_size=voxel_size)
    idata = ir.load(ir.save(fit(study), tmp_path / "fit.nc"))
    written = nib.Nifti1Image.from_bytes(ir.to_image(idata, "Intercept").to_bytes())
    assert written.header["sform_code"] == written.header["qform_code"] == 0
    assert written.header.get_zooms() == (voxel_size or 2,) * 3
    np.testing.assert_allclose(written.get_fdata().ravel(), ir.maps(idata)["mean"][0], rtol=1e-6)


def test_small_lesion_masks_on_two_scales_are_named():
    masks = (np.random.default_rng(0).random(np.shape(VOLUMES)) < 0.1).astype("f4")
    masks[1] *= 255
    with pytest.warns(ir.ImageregWarning, match=f"{TABLE['id'][1]} may be on another scale"):
        load(list(masks))
