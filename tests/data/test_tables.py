import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imagereg as ir
from imagereg.data.formula.columns import select_columns
from imagereg.data.formula.parse import Variable
from imagereg.data.tables.read import read_table
from imagereg.runtime.messages import Notes

CLEAN = "participant_id,age,site\n007,61.5,Zürich\n08,n/a,Köln\n9,1200.25,Zürich\n"


def read(folder, content, name="table.csv", **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, Notes(), **options)[0]


def assert_clean(frame):
    assert list(frame.columns) == ["participant_id", "age", "site"]
    assert frame["participant_id"].tolist() == ["007", "08", "9"]
    np.testing.assert_array_equal(frame["age"], [61.5, np.nan, 1200.25])
    assert frame["site"].tolist() == ["Zürich", "Köln", "Zürich"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Study of ageing\n\n" + CLEAN,
        "Study of ageing,,\n,,\n" + CLEAN.replace("\n08", "\n,,\n\n08"),
        "# exported by hand\n" + CLEAN,
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace("1200.25", "1.20025E+03"),
        CLEAN.replace("n/a", "NA"),
        CLEAN.replace("25,Zürich", "25,ZÜRICH"),
    ],
)
def test_any_ordinary_spelling_gives_the_clean_table(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        ["participant_id", "age", "site"],
        [7, 61.5, "Zürich"],
        ["08", "n/a", "Köln"],
        [9, 1200.25, "Zürich"],
    ):
        book.active.append(row)
    book.active["A4"].number_format = "000"
    book.save(tmp_path / "table.xlsx")
    assert_clean(read_table(tmp_path / "table.xlsx", Notes())[0])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "header"),
        ("id,age\n", "header"),
        ("1,2\n3,4\n", "no header"),
        ("id,age,age\na,1,2\n", "two columns named 'age'"),
        ("id,age,sex\na,1,F\nb,2,5,M\nc,3,F\n", "line 3"),
        ("id,age,sex\na,1,F\nb,M\nc,3,F\n", "line 3"),
        ('id,age,note\na,1,"x\nb,2,y\nc,3,z\n', "never closed"),
        (bytes(range(256)) * 4, "not a text table"),
    ],
)
def test_a_broken_table_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(ir.InputError, match=cause):
        read(tmp_path, content)


def test_a_stray_byte_is_not_passed_over(tmp_path):
    content = "id,site\na,Köln\n".encode() + b"b,K\xf6ln\n"
    with pytest.warns(ir.ImageregWarning, match="not UTF-8"):
        read(tmp_path, content)
    with pytest.raises(ir.InputError, match="not valid utf-8"):
        read(tmp_path, content, encoding="utf-8")


def test_row_names_repeated_headers_and_quoted_lines(tmp_path):
    frame = read(tmp_path, '"id","note","age"\n"1","a","x y",30\n"2","b","",41\n')
    assert frame[["id", "age"]].values.tolist() == [["a", 30], ["b", 41]]
    frame = read(tmp_path, 'id,note,age\na,"x;\ny, z",30\nid,note,age\n# moved\nb,5\'9",41\n')
    assert frame.values.tolist() == [["a", "x;\ny, z", 30], ["b", "5'9\"", 41]]


def use(frame, name):
    return select_columns(frame, [Variable(name)], [], Notes())[name]


def test_a_stray_value_is_an_error_only_when_its_column_is_used(tmp_path):
    content = "id,age,bmi\na,70,22\nb,89+,23\nc,65,999\n"
    frame = read(tmp_path, content)
    assert use(frame, "bmi").tolist() == [22, 23, 999]
    with pytest.raises(ir.InputError, match=r"'age'.*'89\+'.*--replace"):
        use(frame, "age")
    mended = read(tmp_path, content, replace={"89+": 89, 999: None})
    assert use(mended, "age").tolist() == [70, 89, 65]
    np.testing.assert_array_equal(use(mended, "bmi"), [22, 23, np.nan])


@pytest.mark.parametrize(("decimal", "expected"), [(",", 1.25), (".", 1250)])
def test_an_ambiguous_number_needs_the_decimal_mark(tmp_path, decimal, expected):
    content = "id;volume\na;1,250\nb;2,500\n"
    with pytest.raises(ir.InputError, match=r"'1,250'.*decimal"):
        use(read(tmp_path, content), "volume")
    assert read(tmp_path, content, decimal=decimal)["volume"][0] == expected


def test_levels_told_apart_by_case_alone_are_kept(tmp_path):
    assert read(tmp_path, "id,gene\na,AA\nb,Aa\nc,aa\n")["gene"].nunique() == 3


def test_a_dataframe_is_not_changed():
    table = pd.DataFrame({"subject": [1.0, 2.0], "age": ["70", "89+"]})
    frame, _ = read_table(table, Notes(), replace={"89+": 89})
    assert frame.to_dict("list") == {"subject": ["1", "2"], "age": [70, 89]}
    assert table["age"].tolist() == ["70", "89+"]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.integers(-(10**7), 10**7), min_size=2, max_size=6),
    places=st.integers(0, 4),
    separator=st.sampled_from(",;\t"),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.booleans(),
)
def test_numbers_are_read_right_or_refused(
    tmp_path_factory, values, places, separator, comma, encoding, title
):
    numbers = [value / 10**places for value in values]
    texts = [f"{number:.{places}f}".replace(".", "," if comma else ".") for number in numbers]
    buffer = io.StringIO()
    rows = [["id", "größe"], *([f"s{k}", text] for k, text in enumerate(texts))]
    csv.writer(buffer, delimiter=separator).writerows([["Title"]] * title + rows)
    frame = read(
        tmp_path_factory.getbasetemp(), buffer.getvalue().encode(encoding), encoding=encoding
    )
    try:
        assert use(frame, "größe").tolist() == numbers
    except ir.InputError as error:
        assert places == 3
        assert "decimal" in str(error)
