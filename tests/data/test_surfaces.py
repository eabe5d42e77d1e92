"""Surfaces and CIFTI, from files to results and back. The fitted map is each location's mean."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, freesurfer

import imagereg as ir
from imagereg.cli import main
from imagereg.data.load import load_new_subjects
from imagereg.data.study import images_on
from imagereg.results.export import write_maps
from imagereg.results.geometry import domain_of
from tests.data.surfaces import LEFT, RIGHT, cortex, dense, gifti, mesh_image

pytestmark = pytest.mark.filterwarnings("error::imagereg.ImageregWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": [f"s{k}" for k in range(6)], "score": RNG.normal(size=6)})
VALUES = (np.arange(32) + RNG.normal(size=(6, 32))).astype(np.float32)
MEAN = VALUES.mean(axis=0)
MESHES = [mesh_image(RIGHT, "CortexRight"), mesh_image(LEFT, "CortexLeft")]
SHUFFLE = RNG.permutation(16).astype(np.int32)
AFFINE = np.diag([2.0, 2, 2, 1])


def fit(study, folder=None):
    idata = ir.MassUnivariate("y ~ 1").fit(study, num_samples=2)
    return idata if folder is None else ir.load(ir.save(idata, folder / "fit.nc"))


def save(make):
    return lambda path, values: nib.save(make(values), path)


def write(folder, name, writer, values=VALUES[:, :16]):
    for subject, own in zip(TABLE["id"], values, strict=True):
        (folder / subject).mkdir(exist_ok=True)
        writer(folder / subject / name, own)
    return str(folder / "s*" / name)


def annot(path, labels, names):
    colours = np.c_[np.arange(1, len(names) + 1), np.zeros((len(names), 3), int)]
    freesurfer.write_annot(path, np.array(labels), colours, names)
    return path


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("lh.thickness", freesurfer.write_morph_data),
        ("a.mgz", save(lambda v: nib.MGHImage(v.reshape(16, 1, 1), np.eye(4)))),
        ("a.mgh", save(lambda v: nib.MGHImage(v.reshape(4, 1, 4, order="F"), np.eye(4)))),
        ("a.nii", save(lambda v: nib.Nifti1Image(v.reshape(8, 1, 2, order="F"), np.eye(4)))),
        ("lh.amygdala_seed.gii.gz", save(lambda v: gifti(v[:, None]))),
        ("a.gii", save(lambda v: gifti(v[None]))),
        ("a.gii", save(lambda v: gifti((LEFT[1], "triangle"), (LEFT[0], "pointset"), v))),
        (
            "a.gii.dset",
            lambda p, v: p.write_bytes(gifti(v[SHUFFLE], (SHUFFLE, "node index")).to_bytes()),
        ),
    ],
)
def test_each_format_keeps_its_vertex_order(tmp_path, name, writer):
    freesurfer.write_geometry(tmp_path / "lh.white", *LEFT)
    study = ir.load_study(TABLE, {"y": write(tmp_path, name, writer)}, mesh=tmp_path / "lh.white")
    np.testing.assert_array_equal(study.images["y"], VALUES[:, :16])
    image = nib.GiftiImage.from_bytes(ir.to_image(fit(study, tmp_path)).to_bytes())
    assert image.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    np.testing.assert_allclose(image.agg_data(), MEAN[:16], atol=1e-5)


def test_values_on_vertices_need_a_mesh_unless_they_bring_one():
    for shape in ((30, 1, 1), (107, 1, 6)):
        with pytest.raises(ir.InputError, match="Give its mesh"):
            ir.load_study(TABLE, {"y": [nib.MGHImage(np.ones(shape, "f4"), np.eye(4))] * 6})
    images = [gifti((LEFT[0], "pointset"), (LEFT[1], "triangle"), own[:16]) for own in VALUES]
    np.testing.assert_array_equal(ir.load_study(TABLE, {"y": images}).domain.coords, LEFT[0])


def test_the_hemisphere_is_checked_everywhere(tmp_path):
    left = [gifti(own[:16], structure="CortexLeft") for own in VALUES]
    right = gifti(np.ones(16), structure="CortexRight")
    for images, options in (
        (left, {"mesh": MESHES[0]}),
        ([*left[:5], right], {"mesh": LEFT}),
        (left, {"mesh": LEFT, "mask": right}),
        (write(tmp_path, "rh.area", freesurfer.write_morph_data), {"mesh": MESHES[1]}),
    ):
        with pytest.raises(ir.InputError, match=r"Left.*Right|Right.*Left"):
            ir.load_study(TABLE, {"y": images}, **options)
    idata = fit(ir.load_study(TABLE, {"y": left}, mesh=LEFT), tmp_path)
    with pytest.raises(ir.InputError, match="is of Right, and the data of CortexLeft"):
        ir.regions(idata, annot(tmp_path / "rh.a.annot", [1] * 16, ["unknown", "a"]))
    with pytest.raises(ir.InputError, match="no file of the right"):
        ir.load_study(TABLE, {"y": left}, mesh=MESHES)


@pytest.fixture
def halves(tmp_path):
    left = write(tmp_path, "lh.area", freesurfer.write_morph_data)
    return left, write(tmp_path, "rh.area", freesurfer.write_morph_data, VALUES[:, 16:])


def test_every_way_to_give_both_hemispheres(tmp_path, halves):
    left, right = halves
    write(tmp_path, "a.gii", save(lambda v: gifti(v, structure="CortexRight")), VALUES[:, 16:])
    write(tmp_path, "b.gii", save(lambda v: gifti(v, structure="CortexLeft")))
    for images in (
        tmp_path / "*/?h.area",
        [right, left],
        {"lh": left, "R": right},
        tmp_path / "*/*.gii",
    ):
        for mesh in (MESHES, [LEFT, RIGHT], {"right": RIGHT, "left": LEFT}):
            study = ir.load_study(TABLE, {"y": images}, mesh=mesh)
            np.testing.assert_array_equal(study.images["y"], VALUES)
            np.testing.assert_array_equal(study.domain.coords, np.r_[LEFT[0], RIGHT[0]])
    with pytest.raises(ir.InputError, match="For both hemispheres"):
        ir.load_study(TABLE, {"y": tmp_path / "*/?h.area"}, mesh=LEFT)
    with pytest.raises(ir.InputError, match="is of Right, where Left was expected"):
        ir.load_study(TABLE, {"y": {"left": right, "right": left}}, mesh=MESHES)
    with pytest.warns(ir.ImageregWarning, match="Check their order"):
        ir.load_study(TABLE, {"y": halves}, mesh=[RIGHT, LEFT])
    (tmp_path / "s2" / "rh.area").unlink()
    assert "s2" not in ir.load_study(TABLE, {"y": halves}, mesh=MESHES).subjects


def test_masks_atlases_and_maps_of_both_hemispheres(tmp_path, halves):
    (tmp_path / "rh.cortex.label").write_text("#\n2\n3 0 0 0 0\n9 0 0 0 0\n")
    mask = [tmp_path / "rh.cortex.label", gifti(np.arange(16) > 0)]
    idata = fit(ir.load_study(TABLE, {"y": halves}, mesh=MESHES, mask=mask), tmp_path)
    expected = MEAN * np.isin(np.arange(32), [*range(1, 16), 19, 25])
    write_maps(idata, tmp_path / "maps", 0.05)
    for side, own in zip(("Left", "Right"), expected.reshape(2, 16), strict=True):
        image = nib.load(tmp_path / "maps" / f"Intercept_mean.{side[0]}.func.gii")
        assert image.meta["AnatomicalStructurePrimary"] == f"Cortex{side}"
        np.testing.assert_allclose(image.agg_data(), own, atol=1e-5)
        np.testing.assert_allclose(ir.to_image(idata, hemisphere=side).agg_data(), own, atol=1e-5)
    np.testing.assert_allclose(ir.to_image(idata).get_fdata()[0], expected, atol=1e-5)
    atlas = [annot(tmp_path / f"{h}h.a.annot", [0] * 8 + [1] * 8, ["back", "front"]) for h in "rl"]
    found = ir.regions(idata, atlas).set_index("region")["mean"].to_dict()
    means = {"lh_back": MEAN[1:8].mean(), "lh_front": MEAN[8:16].mean()}
    assert found == pytest.approx(means | {"rh_back": MEAN[19], "rh_front": MEAN[25]})
    assert [axis.get_title() for axis in ir.plot_map(idata).axes[1:3]] == [
        "left, medial",
        "right, medial",
    ]


def test_both_hemispheres_from_the_command_line(tmp_path, halves, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)
    freesurfer.write_geometry("lh.pial", *LEFT)
    freesurfer.write_geometry("rh.pial", *RIGHT)
    data = ["--table=table.csv", "--image=y=*/?h.area", "--mesh=rh.pial", "--mesh=lh.pial"]
    assert main(["fit", "mean-image", "y ~ 1", *data, "--fwhm=2", "--out=a"]) == 0
    assert main(["predict", "a", data[0], "--out=b"]) == 0
    smoothed = ir.load_study(TABLE, {"y": halves}, mesh=MESHES, fwhm=2).images["y"]
    predicted = nib.load("b/predicted/mean.R.func.gii").darrays[0].data
    np.testing.assert_allclose(predicted, smoothed[:, 16:].mean(axis=0), atol=1e-4)
    domain = domain_of(ir.load("a/fit.nc"))
    new = load_new_subjects(domain, None, "table.csv", {"y": "*/?h.area"})
    np.testing.assert_allclose(images_on(new, "y", domain, None), smoothed)


THALAMUS = cifti2.BrainModelAxis(
    "ThalamusLeft", [[1, 0, 1], [0, 1, 0], [0, 0, 1]], None, AFFINE, (2, 2, 2)
)
SURFACES = cortex("CortexRight", [9, 2, 5]) + cortex("CortexLeft", [3, 1, 15, 0])


@pytest.mark.parametrize("axis", [SURFACES, THALAMUS, THALAMUS + SURFACES], ids=len)
def test_cifti_comes_back_as_it_came(tmp_path, axis):
    values, size = VALUES[:, : len(axis)].copy(), len(axis)
    values[0, 1] = np.nan
    study = ir.load_study(TABLE, {"y": [dense(own, axis) for own in values]}, mesh=MESHES[::-1])
    idata, expected = fit(study, tmp_path), np.nan_to_num(values.mean(axis=0))
    write_maps(idata, tmp_path / "maps", 0.05)
    image = nib.load(tmp_path / "maps" / "Intercept_mean.dscalar.nii")
    assert image.header.get_axis(1) == axis
    assert image.nifti_header["intent_code"] == 3006
    np.testing.assert_allclose(image.get_fdata()[0], expected, atol=1e-5)
    new = load_new_subjects(domain_of(idata), None, TABLE, {"y": [dense(v, axis) for v in values]})
    np.testing.assert_array_equal(images_on(new, "y", domain_of(idata), None), study.images["y"])
    # An atlas may list its structures in any order.
    parts = [(own, where) for _, where, own in axis.iter_structures()][::-1]
    labels = np.concatenate([np.arange(1, size + 1)[where] for _, where in parts])
    other = sum((own for own, _ in parts[1:]), parts[0][0])
    atlas = dense(labels, other, ["???", *(f"r{k}" for k in range(size))])
    found = ir.regions(idata, atlas).set_index("region")["mean"].to_dict()
    assert found == pytest.approx({f"r{k}": expected[k] for k in range(size) if k != 1}, abs=1e-5)
    masked = ir.load_study(
        TABLE,
        {"y": [dense(own, axis) for own in values]},
        mesh=MESHES,
        mask=dense(labels == 3, other),
    )
    np.testing.assert_array_equal(masked.images["y"], values[:, [2]])


def test_cifti_values_lie_on_the_mesh_of_their_structure():
    study = ir.load_study(
        TABLE, {"y": [dense(own[:7], SURFACES) for own in VALUES]}, mesh=MESHES[::-1]
    )
    column = study.images["y"][0].tolist().index(VALUES[0, 3])
    np.testing.assert_array_equal(study.domain.coords[column], LEFT[0][3])


@pytest.mark.parametrize("mesh", [None, MESHES])
def test_parcellated_cifti_keeps_its_names(tmp_path, mesh):
    parts = [
        ("b", cortex("CortexRight", [0, 1])),
        ("a", cortex("CortexLeft", [4])),
        ("t", THALAMUS),
    ]
    axis = cifti2.ParcelsAxis.from_brain_models(parts)
    study = ir.load_study(TABLE, {"y": [dense(own[:3], axis) for own in VALUES]}, mesh=mesh)
    if mesh:
        np.testing.assert_allclose(study.domain.coords[:2], [RIGHT[0][:2].mean(axis=0), LEFT[0][4]])
    write_maps(fit(study, tmp_path), tmp_path, 0.05)
    image = nib.load(tmp_path / "Intercept_mean.pscalar.nii")
    assert image.header.get_axis(1) == axis
    np.testing.assert_allclose(image.get_fdata()[0], MEAN[:3], atol=1e-5)
    assert pd.read_csv(tmp_path / "locations.tsv", sep="\t")["name"].tolist() == ["b", "a", "t"]
