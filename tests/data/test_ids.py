from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imagereg as ir
from imagereg.data.pairing.ids import find_owners

SEEDED = settings(max_examples=400, derandomize=True, deadline=None, database=None)
TWELVE = [str(k) for k in range(1, 13)]


def owners(paths, subjects):
    return find_owners(paths, subjects)[0]


@SEEDED
@given(
    with_files=st.lists(st.integers(0, 130), min_size=2, max_size=15, unique=True),
    with_rows=st.lists(st.integers(0, 130), min_size=1, max_size=40, unique=True),
    label=st.sampled_from(["sub-{}", "{}", "{:03d}", "P{}"]),
    layout=st.sampled_from(
        ["/s1/w{0}_T1.nii", "/2024/{0}/anat/{0}_run-1.nii.gz", "/d/con_{0}.img"]
    ),
)
def test_each_file_goes_to_its_own_subject_and_no_other(with_files, with_rows, label, layout):
    paths = [layout.format(label.format(number)) for number in with_files]
    found = owners(paths, [label.format(number) for number in with_rows])
    assert found == [label.format(n) if n in with_rows else None for n in with_files]


@SEEDED
@given(
    people=st.lists(st.integers(1, 140), min_size=6, max_size=25, unique=True),
    others=st.lists(st.integers(1, 30), min_size=25, max_size=25),
    in_table=st.sampled_from(["{}", "{:03d}", "sub-{}", "sub-{:02d}", "{}.0", "'{:04d}", "sub_{}"]),
    in_name=st.sampled_from(["{}", "{:02d}", "{:04d}"]),
    layout=st.sampled_from(
        [
            *(
                "/d/sub-{0}/ses-{1}/sub-{0}_ses-{1}_run-1.nii",
                "/d/mwp1{0}.nii",
                "/d/smwc2{0}_T1.nii",
            ),
            *("/d/site{1}/{0}.nii", "/d/{0}_age{1}.nii", "/d/{1}_{0}.nii", "/d/s8w{0}.nii"),
            *("/d/subj{0}_{1}.nii", "/d/mwp1sub-{0}.nii", "/d/{0}/surf/lh.area", "/d/x1{0}.nii"),
        ]
    ),
)
def test_nobody_gets_the_image_of_another(people, others, in_table, in_name, layout):
    # The first has a row and no image, and the last an image and no row.
    paths = [layout.format(in_name.format(n), k) for n, k in zip(people[1:], others, strict=False)]
    subjects = [in_table.format(number) for number in people[:-1]]
    with suppress(ir.InputError):
        for found, own in zip(owners(paths, subjects), [*subjects[1:], None], strict=True):
            assert found in (own, None)


@SEEDED
@given(
    names=st.lists(st.text("sub-_01²٣Aaİ./ {", max_size=9), min_size=1, max_size=5),
    subjects=st.lists(st.text("sub-_01²٣Aaİ.'E+", min_size=1, max_size=6), min_size=1, unique=True),
)
def test_any_names_are_paired_or_refused(names, subjects):
    with suppress(ir.InputError):
        found = owners([f"/d/{name}" for name in names], subjects)
        assert len(found) == len(names)
        assert set(found) <= {*subjects, None}


@pytest.mark.parametrize(
    ("layout", "spelling"),
    [
        ("mwp1{}.nii", "{}"),
        ("smwc1{:03d}.nii", "{}"),
        ("mwp1002_S_{:04d}.nii", "002_S_{:04d}"),
        ("s8{}.nii", "{}"),
        ("sub-{:02d}_run-{other}.nii", "{}"),
        ("sub-{:02d}/ses-01/sub-{:02d}_ses-01.nii", "{:02d}"),
        ("site-{other}/p{}_age{other}.nii", "{}"),
        ("2019-03-{few}_{}.nii", "{}"),
        ("sub-{:03d}.nii", "sub-{}"),
        ("{:02d}/lh.area", "sub-{:02d}"),
        ("P{:03d}.nii", "P{}"),
        ("P-{:02d}.nii", "P{:02d}"),
        ("sub-002S{:04d}.nii", "002_S_{:04d}"),
        ("sub-ABX{:02d}Q.nii", "AB_X{:02d}Q"),
        ("scan_{}.nii", "{}.0"),
        ("scan_{:03d}.nii", '="{:03d}"'),
        ("scan_1{:03d}.nii", "1,{:03d}"),
        ("scan_1{:03d}.nii", "1.{:03d}E+03"),
    ],
)
def test_what_is_plain_is_resolved(layout, spelling):
    numbers = range(1, 13)
    paths = ["/data/" + layout.format(k, k, other=13 - k, few=10 + k % 3) for k in numbers]
    subjects = [spelling.format(k) for k in numbers]
    assert owners(paths, subjects[::-1]) == subjects


def test_a_shared_digit_is_not_taken_for_part_of_an_id_that_happens_to_fit():
    teens = [str(k) for k in range(11, 20)]
    assert owners([f"/d/mwp1{k}.nii" for k in range(1, 20)], teens) == [None] * 10 + teens
    with pytest.raises(ir.InputError, match="share digits"):
        owners([f"/d/x1{k}.nii" for k in range(1, 20)], teens)


def test_ids_are_text_and_whole():
    assert owners(["a/007.nii", "a/sub-7b.nii", "a/8.nii"], ["7", "8"]) == [None, None, "8"]
    assert owners(["a/SUB-1.nii", "a/SUB-10.nii"], ["sub-10"]) == [None, "sub-10"]
    assert owners(["x/ab-1.nii", "x/b-1.nii"], ["b-1", "ab-1"]) == ["ab-1", "b-1"]


def test_a_number_that_is_not_an_id_finds_nobody():
    assert not any(owners([f"/d/vol{k:04d}.nii" for k in range(12)], TWELVE))
    assert not any(owners([f"/d/sub-X{k}Y_run-{k}.nii" for k in (21, 22)], ["1", "2"]))
    assert not any(owners([f"/d/sub-1{k:02d}.nii" for k in range(1, 13)], TWELVE))
    paths = ["/d/atlas_1.nii", *(f"/d/scan_{k}.nii" for k in TWELVE[1:])]
    assert owners(paths, TWELVE) == [None, *TWELVE[1:]]


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        ([f"/d/a{k}_b{13 - k}.nii" for k in range(1, 13)], "more than one ID"),
        (["/d/sub-1/sub-1.nii", "/d/sub-2/sub-40.nii"], "more than one ID"),
        ([f"/d/x1{k:02d}.nii" for k in range(1, 13)], "share digits"),
        ([f"/d/x{k}1.nii" for k in range(1, 13)], "share digits"),
    ],
)
def test_doubt_is_an_error(paths, cause):
    with pytest.raises(ir.InputError, match=cause):
        owners(paths, TWELVE)
