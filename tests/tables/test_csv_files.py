import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kapi_sym as ks
from kapi_sym.tables.csv_files import read_named_columns
from kapi_sym.tables.decimals import MISSING_CODES

CLEAN = "x,u\n0.25,-1.5\n0.5,0.002\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Messung bei 20 °C\n" + CLEAN).encode("cp1252"),
    "decimal commas": b"x;u\n0,25;-1,5\n0,5;2,0E-3\n",
    "quoted decimal commas": b'"x","u"\n"0,25","-1,5"\n"0,5","0,002"\n',
    "case, spaces and units": b" X [m] , U (m/s) \n 0.25 , -1.5\n0.5,  0.002",
    "title that names the columns": b"Sensors: x, u\nx, u and more\n\nx,u\n0.25,-1.5\n\n,\n0.5,0.002\n",
    "extra columns": b'id,u,note,x,\n1,-1.5,"a, b\nc",0.25,\n2,0.002,,0.5,\n',
    "a note of two lines": b'x,u,note\n0.25,-1.5,"checked by\nAnn, Bo, Cy"\n0.5,0.002,\n',
    "a mark for each column": b"x;u\n0,25;-1.5\n0,5;0.002\n",
    "separator hint": b"sep=;\nx;u\n0.25;-1.5\n0.5;0.002\n",
    "aligned": b"# x    u\n 0.25  -1.5\n 0.5    2D-3\n",
    "units after a slash": "x/m;u / °C\n0.25;-1.5\n0.5;0.002\n".encode(),
    "numbered sensors": b"id,x,u\nTC2,0.25,-1.5\n# a comment, with a comma\n#3,0.5,0.002\n",
    "ditto marks in a label": b'id,x,u,by\n",0.25,-1.5,a\n",0.5,0.002,"\n',
    "typographic minus": "x,u\r0.25,−1.5\r0.5,0.002\r".encode(),
}


def read(tmp_path, content, required=("x",), **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_named_columns(tmp_path / "t.csv", required, ["u"], **options)


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_saved_gives_the_clean_result(tmp_path, name):
    columns = read(tmp_path, SAVED[name]).columns
    assert {key: list(values) for key, values in columns.items()} == {"x": [0.25, 0.5], "u": [-1.5, 0.002]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,u\n0,25,1,5\n", "row 2: 4 cells under 2 headings"),
        ("x;u\n0,25;1\n0.5;2\n", "row 3: '0.5' has another decimal mark"),
        ("x\tu\n1\t1,234\n", "row 2: '1,234' may hold a decimal mark or a thousands mark"),
        ("x,u\n0.5,1\n0.6,high\n", "row 3: 'high' under 'u' is not a finite number"),
        ("x,u,U\n1,2,3\n", "two columns are headed 'u'"),
        ("0.5,1\n", "no header names x"),
        ("x,u\n", "no rows follow"),
        ('x,u,note\n1,2,"open\n3,4,\n5,6,\n', "row 2: a quotation mark is never closed"),
        ('x,u,note\n1,2,"open\n3,4,\n5,6,pipe 2"\n7,8,\n', "row 2: a quotation mark is never closed"),
        ('x,u,note\n1,2,\n3,4,"open\n5,6,', "row 3: a quotation mark is never closed"),
        ('x,u\n1,"2\n3"\n4,5\n', "row 2: .* under 'u' is not a finite number"),
    ],
)
def test_what_is_ambiguous_gets_its_row_and_cause(tmp_path, content, message):
    with pytest.raises(ks.DataError, match=message):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_stated(tmp_path):
    assert [read(tmp_path, "x\tu\n1\t1,234\n", decimal=mark).columns["u"][0] for mark in ",."] == [1.234, 1234]


def test_empty_cells_are_missing_and_case_separates_names(tmp_path):
    assert np.isnan(read(tmp_path, "x,u\n1,\n2,#N/A\n3\n4,5\n").columns["u"]).tolist() == [True, True, True, False]
    assert read(tmp_path, "T,t\n1,2\n", required=("t", "T")).columns["t"] == [2]


@given(
    st.lists(
        st.floats(allow_nan=False, allow_infinity=False).filter(lambda value: value not in MISSING_CODES),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(["\t.", ";,", ",.", ";."]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, values, marks):
    rows = [f"0.5{marks[0]}{value!r}".replace(".", marks[1]) for value in values]
    assert read(tmp_path_factory.getbasetemp(), "\n".join([f"x{marks[0]}u", *rows])).columns["u"].tolist() == values


def test_a_ditto_mark_repeats_the_cell_above(tmp_path):
    columns = read(tmp_path, 'x,u\n1,2\n",3\n",4\n2,""""\n').columns
    assert [columns[name].tolist() for name in "xu"] == [[1, 1, 1, 2], [2, 3, 4, 4]]


def test_summaries_and_rows_commented_out_are_counted_and_not_used(tmp_path):
    table = read(tmp_path, "id,x,u\na,1,2\n#b,2,9\nc,3,4\nMean,2,3\nMax,3,4\n")
    assert np.isnan(table.columns["u"]).tolist() == [False, True, False, True, True]
    assert table.summaries == ("5 (Mean)", "6 (Max)")
    assert not read(tmp_path, "kind,x,u\nmean,1,2\nmean,2,3\n").summaries


@pytest.mark.parametrize(
    ("header", "wanted"),
    [("x,t (s),Temp", None), ("x,t,Temp", None), ("x,t (s),T", 3), ("x,t,T/K", 3), ("x,t (°C),id", 2), ("X,t,", 2)],
)
def test_a_time_is_not_a_temperature(tmp_path, header, wanted):
    (tmp_path / "t.csv").write_text(f"{header}\n1,2,3\n", encoding="utf-8")
    assert read_named_columns(tmp_path / "t.csv", ["x"], ["T"]).columns.get("T", [None])[0] == wanted


def test_an_expression_may_have_a_unit_and_a_declared_name_is_none(tmp_path):
    quantities = {"-k*u_x", "abs(u)"}
    table = read(tmp_path, "x,-k*u_x [W/m2],abs(u) (Pa)\n1,2,3\n", accept=quantities.__contains__)
    assert set(table.columns) == {"x", *quantities}
    with pytest.raises(ks.DataError, match="no header names x"):
        read(tmp_path, "x/L,u\n1,2\n", declared=["L"])
