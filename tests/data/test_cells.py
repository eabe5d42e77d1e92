"""Cells that are not what they seem."""

import csv
import io
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imagereg as ir
from imagereg.data.formula.regression import Question, prepare
from imagereg.data.tables.read import read_table
from imagereg.runtime.messages import Notes

pytestmark = pytest.mark.filterwarnings("error::imagereg.ImageregWarning")

AGES = [23, 31, 38, 44, 52, 59, 61, 67, 70, 78]


def read(folder, content, **options):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, Notes(), **options)[0]


def study_of(folder, cells):
    buffer = io.StringIO()
    csv.writer(buffer).writerows([("id", "x"), *((f"s{k}", c) for k, c in enumerate(cells))])
    table = read(folder, buffer.getvalue())
    return ir.Study({"y": np.random.default_rng(0).normal(size=(len(table), 2))}, table)


def design(folder, cells, term="x"):
    return prepare(Question(f"y ~ {term}"), study_of(folder, cells)).design


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        *(([*AGES, code], code) for code in (-999, 999, 9999, -99, -9, -1, 888, 999.9)),
        ([1, 2] * 4 + [9], 9),
        ([0, 1, 2, 3] * 2 + [99], 99),
        ([1.2e6, 1.5e6, 1.4e6, -999], -999),
        *((["F", "M"] * 3 + [code], code) for code in ("-999", "unknown", "?", ".a")),
    ],
)
def test_a_missing_value_code_is_warned_of(tmp_path, cells, code):
    with pytest.warns(ir.ImageregWarning, match=f"holds '[{code}]+', which may stand"):
        design(tmp_path, cells)


@pytest.mark.parametrize(
    "cells",
    [
        [*AGES, 99],
        [-1, 0, 1] * 2,
        [*range(1, 10)],
        [950, 999, 1040, 870],
        [97, 98, 99, 100, 96, 95],
    ],
)
def test_ordinary_numbers_are_not_codes(tmp_path, cells):
    np.testing.assert_array_equal(design(tmp_path, cells).values[:, 1], cells)


@pytest.mark.parametrize(
    "error", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#NV", "Err:502", "####"]
)
def test_a_spreadsheet_error_is_missing(tmp_path, error):
    np.testing.assert_array_equal(design(tmp_path, [error, *AGES]).values[:, 1], AGES)
    assert design(tmp_path, [error, *"FMFMFM"]).names == ("Intercept", "x[T.M]")


@pytest.mark.parametrize(
    "layout",
    [
        "2020-01-0{}",
        "{}/2/2020",
        "0{}.02.20",
        "{}-Feb-2020",
        "Feb {}, 2020",
        "1{}:30",
        "2020年1月{}日",
    ],
)
def test_dates_are_levels_only_on_request(tmp_path, layout):
    cells = [layout.format(day) for day in (1, 2, 3)] * 2
    with pytest.raises(ir.InputError, match="dates or times"):
        design(tmp_path, cells)
    assert len(design(tmp_path, cells, "C(x)").names) == 3


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([20200101, 20200315, 20211130], "looks like dates"),
        (["low", "high", "2-Mar"] * 2, "date '2-Mar' as a level"),
        (["5mg", "10mg", "20mg"] * 2, "levels .* not as numbers"),
        (["A", "a", "failed"] * 2, "case alone"),
    ],
)
def test_what_may_be_misread_is_warned_of(tmp_path, cells, cause):
    with pytest.warns(ir.ImageregWarning, match=cause):
        design(tmp_path, cells)


@pytest.mark.parametrize("layout", ["{} years", "0{}Y", "{}%", "${}", "{}kg"])
def test_numbers_in_one_unit_are_numbers_for_new_subjects_too(tmp_path, layout):
    study = study_of(tmp_path, [layout.format(age) for age in AGES])
    idata = ir.MassUnivariate("y ~ x").fit(study, num_samples=2)
    np.testing.assert_array_equal(idata["constant_data"]["design"][:, 1], AGES)
    everyone = ir.predict(idata, study)["mean"]
    np.testing.assert_allclose(ir.predict(idata, study.subset([2]))["mean"], everyone[2:3])


def test_numbers_in_two_units_are_refused(tmp_path):
    with pytest.raises(ir.InputError, match="units or signs"):
        design(tmp_path, [f"{age} kg" for age in AGES] + ["150 lb"])


@pytest.mark.parametrize(
    "levels",
    [
        *(["BB", "Bb", "bb", "failed"], ["AaBb", "aabb", "AABB", "other"], ["CDe", "cde", "x"]),
        *(["+", "-"], ["present", "null"], ["EU", "AS", "NA"], ["Na", "K"], ["None", "SSRI"]),
        ["12345678901234567", "12345678901234568"],
    ],
)
def test_real_levels_stay(tmp_path, levels):
    assert study_of(tmp_path, levels * 2).table["x"].tolist() == levels * 2


def test_slips_of_case_are_merged_and_gaps_are_missing(tmp_path):
    column = study_of(tmp_path, ["F", "F", "f", "M", "NA", "-"]).table["x"]
    assert column.fillna("gap").tolist() == ["F", "F", "F", "M", "gap", "gap"]


def test_codes_that_are_one_number_are_warned_of_as_levels(tmp_path):
    with pytest.warns(ir.ImageregWarning, match=r"1\.1, 1\.10"):
        design(tmp_path, ["1.1", "1.10", "1.2"] * 2, "C(x)")


@pytest.mark.parametrize(
    "rows",
    [
        "Subject code,Age at scan,Sex\n",
        ",years,\n",
        "-,[yr],-\n",
        ",-,-\n",
        "Who,How old?,Sex\n{id},{age},{sex}\n",
    ],
)
def test_rows_of_descriptions_are_skipped(tmp_path, rows):
    frame = read(tmp_path, f"id,age,sex\n{rows}s1,30,F\ns2,41,M\ns3,52,F\n")
    assert frame.to_dict("list") == {"id": ["s1", "s2", "s3"], "age": [30, 41, 52], "sex": [*"FMF"]}


def test_summaries_below_the_subjects_are_skipped(tmp_path):
    assert read(tmp_path, "id,age\na,３０．５\nb,41\nMean,35.75\nSD,7\n")["age"].tolist() == [
        30.5,
        41,
    ]


@pytest.mark.parametrize("first", ["s0,withdrew", "pilot,89+", "pilot,unknown"])
def test_a_subject_is_never_taken_for_a_description(tmp_path, first):
    assert len(read(tmp_path, f"id,age\n{first}\ns1,30\ns2,41\ns3,52\n")) == 4


@pytest.mark.parametrize(
    ("encoding", "header", "levels"),
    [
        ("gbk", "性别", "男女"),
        ("gbk", "sex", "男女"),
        ("big5", "性別", "男女"),
        ("big5", "sex", "男女"),
        ("cp949", "성별", "남여"),
        ("cp949", "sex", "남여"),
        ("shift_jis", "性別", "男女"),
        ("shift_jis", "sex", "男女"),
        ("euc_jp", "グループ", "男女"),
        ("iso2022_jp", "性別", "男女"),
        ("cp1252", "Größe (µm²)", ["Genève", "São Paulo"]),
    ],
)
def test_a_legacy_encoding_is_named_and_can_be_given(tmp_path, encoding, header, levels):
    content = f"id,{header}\na,{levels[0]}\nb,{levels[1]}\n".encode(encoding)
    assert read(tmp_path, content, encoding=encoding)[header].tolist() == list(levels)
    with pytest.warns(ir.ImageregWarning, match="not UTF-8: read it as"), suppress(ir.InputError):
        read(tmp_path, content)
    with pytest.raises(ir.InputError, match="Unknown encoding"):
        read(tmp_path, content, encoding="klingon")


CELLS = st.one_of(
    st.sampled_from(
        ["", "NA", "#REF!", "-999", "1e999", "1,5", "2.500", "3 kg", "2020-01-01", "²"]
    ),
    st.text(" \"',;\t\n#-.019aAé\0٣", max_size=5),
    st.integers(-9, 99).map(str),
)


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(cells=st.lists(CELLS, min_size=3, max_size=7), term=st.sampled_from(["x", "C(x)"]))
def test_any_cells_give_a_finite_design_or_an_input_error(tmp_path_factory, cells, term):
    with warnings.catch_warnings(action="ignore"), suppress(ir.InputError):
        assert np.isfinite(design(tmp_path_factory.getbasetemp(), cells, term).values).all()


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([b"id", b",", b"\n", b'"', b"1", b"\t", b"#"]) | st.binary(max_size=2))
)
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, pieces):
    with warnings.catch_warnings(action="ignore"), suppress(ir.InputError):
        assert isinstance(read(tmp_path_factory.getbasetemp(), b"".join(pieces)), pd.DataFrame)
