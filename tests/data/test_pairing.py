"""Which image each row gets. Subject k's image holds about k everywhere."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import imagereg as ir

pytestmark = pytest.mark.filterwarnings("error::imagereg.ImageregWarning")

IDS = [f"sub-{k:02d}" for k in range(1, 7)]
TABLE = pd.DataFrame({"participant_id": IDS[::-1]})
VISITS = pd.DataFrame(
    {"participant_id": np.repeat(IDS[:3], 2), "session_id": ["ses-2", "ses-1"] * 3}
)


def image(level):
    return nib.Nifti1Image(level + np.arange(8.0).reshape(2, 2, 2) / 100, np.eye(4))


def write(folder, names):
    for level, name in enumerate(names, 1):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        nib.save(image(level), folder / name)
    return [folder / name for name in names]


def levels(table, files, **options):
    return ir.load_study(table, {"y": files}, **options).images["y"][:, 0].tolist()


def test_an_image_in_memory_takes_the_one_row_left(tmp_path):
    files = write(tmp_path, [f"{name}.nii" for name in IDS])
    files[1] = image(2)
    assert levels(TABLE, files) == [6, 5, 4, 3, 2, 1]
    files[3] = image(4)
    assert levels(TABLE[::-1], files) == [1, 2, 3, 4, 5, 6]
    with pytest.raises(ir.InputError, match="positions 1, 3"):
        levels(TABLE, files)


def test_names_that_contradict_an_order_or_a_column_are_warned_of(tmp_path):
    files = write(tmp_path, [f"{name}.nii" for name in IDS])
    with pytest.warns(ir.ImageregWarning, match="6 rows got an image that is named for another"):
        assert levels(TABLE, files, match="order") == [1, 2, 3, 4, 5, 6]
    with pytest.warns(ir.ImageregWarning, match="column 'path', 6 rows"):
        levels(TABLE.assign(path=files), "path")


def test_the_place_of_the_id_can_be_marked(tmp_path):
    write(tmp_path, [f"a{7 - k}_b1{k}.nii" for k in range(1, 7)])
    table = pd.DataFrame({"id": [3, 1, 2, 6, 5, 4]})
    assert levels(table, tmp_path / "a*_b1{id}.nii") == [3, 1, 2, 6, 5, 4]


def test_two_groups_numbered_alike_are_refused(tmp_path):
    write(tmp_path, ["HC1.nii", "HC2.nii", "HC3.nii", "PD1.nii", "PD2.nii"])
    with pytest.raises(ir.InputError, match="Duplicate images for subject '1'"):
        levels(pd.DataFrame({"id": [1, 2, 3]}), tmp_path / "*.nii")


def test_the_maps_of_one_file_go_by_their_names():
    arrays = [
        nib.gifti.GiftiDataArray(np.float32([k, 0, 0]), meta={"Name": name})
        for k, name in enumerate(IDS, 1)
    ]
    mesh = (np.eye(3), [[0, 1, 2]])
    assert levels(TABLE, nib.GiftiImage(darrays=arrays), mesh=mesh) == [6, 5, 4, 3, 2, 1]


@pytest.mark.parametrize(
    ("ids", "cause"),
    [
        ([*IDS[:2], "a", "b", "c"], "spelt otherwise there: rows have a, b"),
        ([*IDS, "a", "b", "c"], "may be missing"),
        ([*IDS[:5], "3-Mar"], "into the date 3-Mar"),
    ],
)
def test_a_loss_of_subjects_is_a_warning_with_its_cause(tmp_path, ids, cause):
    write(tmp_path, [f"{name}.nii" for name in IDS])
    with pytest.warns(ir.ImageregWarning, match=cause):
        levels(pd.DataFrame({"id": ids}), tmp_path / "*.nii")


def test_ids_that_a_spreadsheet_rounded_are_named():
    with pytest.raises(ir.InputError, match=r"rounded number 1\.2E\+11"):
        levels(pd.DataFrame({"id": ["1.2E+11"] * 2}), [image(1), image(2)])


def test_a_glob_that_matches_in_two_places_says_which_it_took(tmp_path, monkeypatch):
    write(tmp_path / "here", [f"{name}.nii" for name in IDS])
    write(tmp_path / "there", [f"{name}.nii" for name in IDS[::-1]])
    TABLE.to_csv(tmp_path / "there" / "table.csv", index=False)
    monkeypatch.chdir(tmp_path / "here")
    with pytest.warns(ir.ImageregWarning, match=r"two places\. Took the files in .*here,"):
        assert levels("../there/table.csv", "*.nii") == [6, 5, 4, 3, 2, 1]


@pytest.mark.parametrize(
    "layout", ["{0}/ses-0{1}/anat/{0}_ses-0{1}_T1w.nii", "{0}/ses-{1}/con.nii", "{0}_visit{1}.nii"]
)
@pytest.mark.parametrize("sessions", [["ses-2", "ses-1"], [2, 1]])
def test_visits_find_their_files(tmp_path, layout, sessions):
    write(tmp_path, [layout.format(name, visit) for name in IDS[:3] for visit in (1, 2)])
    study = ir.load_study(VISITS.assign(session_id=sessions * 3), {"y": tmp_path / "**/*.nii"})
    assert study.images["y"][:, 0].tolist() == [2, 1, 4, 3, 6, 5]
    assert study.subjects[:2].tolist() == ["sub-01_ses-2", "sub-01_ses-1"]
    assert study.table["participant_id"].tolist() == VISITS["participant_id"].tolist()


def test_a_session_chooses_among_a_persons_files(tmp_path):
    files = write(tmp_path, [f"{name}_ses-{k}.nii" for name in IDS[:3] for k in (1, 2)])
    assert levels(VISITS.iloc[[0, 3, 4]], files) == [2, 3, 6]
    assert levels(VISITS[:2], files[:2]) == [2, 1]
    with pytest.raises(ir.InputError, match="session_id column"):
        levels(TABLE, files)
    with pytest.raises(ir.InputError, match=r"duplicate IDs: sub-01.*a visit"):
        levels(VISITS.iloc[[0, 0, 1]], files)
    with pytest.raises(ir.InputError, match="no image names one of its sessions"):
        levels(VISITS, write(tmp_path, [f"{name}.nii" for name in IDS]))
    with pytest.warns(ir.ImageregWarning, match="repeats sub-01"):
        levels(VISITS[["participant_id"]], files, match="order")
