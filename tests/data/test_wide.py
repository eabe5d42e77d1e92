"""Wide tables as images."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import imagereg as ir
from imagereg.cli import main
from imagereg.data.images.names import find_names
from imagereg.data.study import images_on
from tests.data.surfaces import LEFT, RIGHT, gifti

pytestmark = pytest.mark.filterwarnings("error::imagereg.ImageregWarning")

RNG = np.random.default_rng(0)
PARCELS = ["lh_cuneus", "lh_insula", "rh_cuneus", "rh_insula"]
COLUMNS = [f"{name}_thickness" for name in PARCELS]
VALUES = RNG.uniform(1, 4, (8, 4)).round(2)
POINTS = RNG.integers(-50, 50, (4, 3))
PEOPLE = pd.DataFrame({"participant_id": [f"00{k}" for k in range(8)], "age": RNG.normal(size=8)})
WIDE = PEOPLE[["participant_id"]].join(pd.DataFrame(VALUES, columns=COLUMNS))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PEOPLE.to_csv("people.csv", index=False)
    WIDE[::-1].to_csv("wide.tsv", sep="\t", index=False)
    PEOPLE.merge(WIDE).to_csv("both.csv", index=False)


def test_every_way_to_give_a_wide_table():
    stats = WIDE.rename(columns={"participant_id": "lh.aparc.thickness"}).assign(eTIV=1e6)
    stats[::-1].to_csv("aparc.txt", sep="\t", index=False)
    for table, given in (
        *(("people.csv", own) for own in ("wide.tsv", "aparc.txt", "both.csv:?h_*", WIDE[::-1])),
        *(("both.csv", own) for own in ("*_thickness", "both.csv", COLUMNS)),
        (PEOPLE.assign(participant_id=range(8)), WIDE.set_index("participant_id")),
        (PEOPLE, WIDE.set_index("participant_id").rename_axis(None)[::-1]),
    ):
        study = ir.load_study(table, {"y": given})
        np.testing.assert_array_equal(study.images["y"], VALUES)
        assert study.domain.location_names.tolist() == COLUMNS
        assert list(study.table) == ["participant_id", "age"]


def test_a_wide_table_paired_by_order_warns_of_ids_in_another():
    with pytest.warns(ir.ImageregWarning, match="8 rows got .* as 000 got 007 in wide.tsv"):
        study = ir.load_study("people.csv", {"y": "wide.tsv"}, match="order")
    np.testing.assert_array_equal(study.images["y"], VALUES[::-1])


def test_visits_find_their_rows_and_gaps_stay():
    visits = pd.DataFrame({"participant_id": [*"aabbccdd"], "session_id": ["ses-1", "ses-2"] * 4})
    values = VALUES.copy()
    values[0, 0], values[:3, 1] = np.nan, np.nan
    wide = visits.join(pd.DataFrame(values, columns=[f"slice_{k}" for k in range(8, 12)]))
    study = ir.load_study(visits, {"y": wide[::-1]}, min_coverage=0.8)
    np.testing.assert_array_equal(study.images["y"], values[:, [0, 2, 3]])
    assert study.domain.coords.ravel().tolist() == [0, 2, 3]
    with pytest.raises(ir.InputError, match=r"Duplicate images.*session_id"):
        ir.load_study(visits[["participant_id"]][::2], {"y": wide})


def test_coordinates_from_centroids(caplog):
    named = pd.DataFrame(POINTS, PARCELS, [*"xyz"])[::-1]
    named.to_csv("named.csv", index_label="name")
    np.savetxt("plain.txt", POINTS)
    np.savetxt("longer.txt", np.r_[[[0, 0, 0]], POINTS[::-1]])
    pd.Series(["Brain-Stem", *PARCELS[::-1]]).to_csv("names.txt", index=False, header=False)
    for coords, names in (
        *((own, None) for own in ("named.csv", "plain.txt", named, POINTS)),
        ("longer.txt", "names.txt"),
    ):
        study = ir.load_study(PEOPLE, {"y": WIDE}, coords=coords, names=names)
        np.testing.assert_array_equal(study.domain.coords, POINTS)
    with pytest.raises(ir.InputError, match="5 places, and the images 4 locations"):
        ir.load_study(PEOPLE, {"y": WIDE}, coords="longer.txt")
    with pytest.warns(ir.ImageregWarning, match="no place for: lh_cuneus_thickness"):
        study = ir.load_study(PEOPLE, {"y": WIDE}, coords=named[:3])
    np.testing.assert_array_equal(study.images["y"], VALUES[:, 1:])


def test_coordinates_from_an_atlas():
    atlas = nib.Nifti1Image(
        np.int16([4, 4, 0, 3, 2, 1, 1, 1]).reshape(8, 1, 1), np.diag([2, 1, 1, 1])
    )
    numbered = WIDE.set_axis(["participant_id", "roi4", "roi3", "roi2", "roi1"], axis=1)
    for wide, names in ((WIDE, PARCELS[::-1]), (numbered, None)):
        study = ir.load_study(PEOPLE, {"y": wide}, coords=atlas, names=names)
        assert study.domain.coords[:, 0].tolist() == [1, 6, 8, 12]
    halves = [gifti(np.repeat([1, 2], 8))] * 2
    study = ir.load_study(PEOPLE, {"y": WIDE}, coords=halves, names=PARCELS, mesh=[LEFT, RIGHT])
    assert study.domain.coords[:, 0].tolist() == [-19.5, -17.5, 20.5, 22.5]


def test_names_match_loosely_but_never_across_hemispheres():
    assert find_names(COLUMNS, ["ctx-rh-insula", "Cuneus_L", "Brain-Stem"]) == [1, None, None, 0]
    assert find_names(COLUMNS[:2], PARCELS[2:]) == [None, None]


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ("failed", pytest.raises(ir.InputError, match=r"lh_insula_thickness.*'failed'")),
        (-999, pytest.warns(ir.ImageregWarning, match="-999")),
    ],
)
def test_a_bad_cell_is_named(cell, problem):
    wide = WIDE.astype(object)
    wide.iloc[3, 2] = cell
    with problem:
        ir.load_study(PEOPLE, {"y": wide})


def test_new_subjects_are_aligned_by_name():
    domain = ir.load_study(PEOPLE, {"y": WIDE}, coords=POINTS).domain
    new = ir.load_study(PEOPLE[:2], {"y": WIDE[["participant_id", *COLUMNS[::-1]]]})
    np.testing.assert_array_equal(images_on(new, "y", domain, None), VALUES[:2])
    with pytest.raises(ir.InputError, match="lacks 1 location: rh_insula"):
        images_on(ir.load_study(PEOPLE, {"y": WIDE.iloc[:, :-1]}), "y", domain, None)


def test_names_reach_results_and_exports(tmp_path):
    np.savetxt("xyz.txt", POINTS)
    (tmp_path / "job.toml").write_text(
        '[data]\ntable = "both.csv"\nimages = {y = "*_thickness"}\ncoords = "xyz.txt"\n'
        '[model]\nname = "mass-univariate"\nformula = "y ~ 1"\n'
    )
    assert main(["run", "job.toml", "--out=out"]) == 0
    (folder,) = (path.parent for path in tmp_path.rglob("fit.nc"))
    idata, table = ir.load(folder / "fit.nc"), pd.read_csv(folder / "maps/locations.tsv", sep="\t")
    assert ir.maps(idata)["location_name"].values.tolist() == table["name"].tolist() == COLUMNS
    np.testing.assert_allclose(table[["x", "y", "z", "mean"]], np.c_[POINTS, VALUES.mean(axis=0)])
    assert ir.clusters(idata)["peak_name"][0] == COLUMNS[VALUES.mean(axis=0).argmax()]
    assert main(["predict", str(folder), "--table=people.csv", "--out=new"]) == 0
    predicted = pd.read_csv("new/predicted/mean.tsv", sep="\t")
    np.testing.assert_allclose(predicted[COLUMNS].iloc[0], VALUES.mean(axis=0))
