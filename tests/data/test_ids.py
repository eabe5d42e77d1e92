import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imagereg as ir
from imagereg.data.ids import match_files


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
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
    matched, strays = match_files(paths, [label.format(number) for number in with_rows])
    assert matched == {label.format(n): k for k, n in enumerate(with_files) if n in with_rows}
    assert strays == [k for k, number in enumerate(with_files) if number not in with_rows]


def test_ids_are_text_and_whole():
    assert match_files(["a/007.nii", "a/sub-7b.nii", "a/8.nii"], ["7", "8"]) == ({"8": 2}, [0, 1])
    assert match_files(["a/SUB-1.nii", "a/SUB-10.nii"], ["sub-10"]) == ({"sub-10": 1}, [0])
    assert match_files(["x/ab-1.nii", "x/b-1.nii"], ["b-1", "ab-1"])[0] == {"ab-1": 0, "b-1": 1}


def test_doubt_is_an_error():
    with pytest.raises(ir.InputError, match="Duplicate images for subject 's1'"):
        match_files(["s1_run-a.nii", "s1_run-b.nii", "s2_run-a.nii"], ["s1", "s2"])
    with pytest.raises(ir.InputError, match="more than one ID"):
        match_files(["sub-3_run-1.nii", "sub-4_run-2.nii"], ["1", "2", "3", "4"])
