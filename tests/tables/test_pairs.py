import datetime

import numpy as np
import pytest
from support.data_files import workbook
from support.problems import stated

import kapi_sym as ks
from kapi_sym.tables.pair_columns import TableRequest
from kapi_sym.tables.pairs import read_pairs

AIR = TableRequest("air", ["t"], ["t"])


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n2,2.5\n",
        "0;1,5\r\n2;2,5\r\n",
        "Logger 7, 2026\n\n0,1.5\n2,2.5",
        "0 1,5\n2 2,5",
        "  0   1.5\n  2   2.5",
        "Logger 7, 2026\n\ntime;temperature\nh;°C\n0;1,5\n2;2,5\nMean;2\n",
        "# 1, 2\nt,value\n0,1.5\n1,\n2,2.5",
        "t,value\n-1,NA\n0,1.5\n2,2.5",
        "air (C),time\n1.5,0\n2.5,2",
        "date\thours\tsoil\tAir [C]\n2026-01-01\t0\t9\t1.5\n2026-01-01\t2\t9\t2.5",
        "# RDB\nsite\tt\tair\n5s\t4n\t14n\nA\t0\t1.5\nA\t2\t2.5",
        "no,t (h),air\n1,0,1.5\n2,2,2.5",
        '"t","air"\n"0","1,5"\n"2","2,5"',
    ],
)
def test_a_function_is_read_from_files_as_people_save_them(text, tmp_path):
    (tmp_path / "air.csv").write_text(text, encoding="utf-16")
    pairs = read_pairs(tmp_path / "air.csv", AIR)
    assert (pairs.x.tolist(), pairs.y.tolist()) == ([0, 2], [1.5, 2.5])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b,c\n0,1,2\n1,2,3", "argument could be any of 'a', 'b', 'c'"),
        ("t,air\n0,1\n1,2\n\nt,soil\n2,5\n3,6\n4,7", "row 5"),
        ("a,b,air\n1,0,2\n2,5,3", "argument could be any of 'a', 'b'"),
        ("t,air\n0,1\n1,oops", "row 3"),
        ("O,1\n1,2\n2,3", "row 1: 'O'"),
        ("0,1,2\n1,2,3", "head the values with air"),
    ],
)
def test_a_file_that_leaves_doubt_is_refused(text, said, tmp_path):
    (tmp_path / "air.csv").write_text(text)
    with pytest.raises(ks.DataError, match=said):
        read_pairs(tmp_path / "air.csv", AIR)


def test_rows_that_are_skipped_are_noted(tmp_path):
    (tmp_path / "f.csv").write_text("x,f\n0,1\n0.5,\n1,2")
    assert stated("u = f(x)", tables={"f": tmp_path / "f.csv"}).notes == ("the table f: 2 rows used, 1 skipped",)


def test_a_table_takes_the_sheet_of_its_name(tmp_path):
    path = workbook(tmp_path / "b.xlsx", soil=[[0, 9], [1, 9]], Air=[["Site 4"], [], ["t", "C"], [0, 1.234], [2, 2.5]])
    pairs = read_pairs(path, AIR, ",")
    assert (pairs.y.tolist(), pairs.lines.tolist(), pairs.notes) == ([1.234, 2.5], [4, 5], ["sheets not used: soil"])


def test_sensors_come_from_the_sheet_that_names_them(tmp_path):
    rows = [[None, "x (m)", "u", "remark"], *([None, x, x * (1 - x), 'a "b"\nc'] for x in (0.25, 0.5)), [None, 0.7]]
    path = workbook(tmp_path / "b.XLSX", cover=[["Rod, 2026"]], run=rows)
    found = ks.fit(stated("-k*u_xx = 8", parameters={"k": 1}), path, {"k": (1, 9)}, sigma=1e-3)
    assert np.isclose(found.parameters["k"], 4) and (found.rows_used, found.rows_skipped) == (2, 1)


def test_a_workbook_that_cannot_be_read_says_where(tmp_path):
    path = workbook(tmp_path / "b.xlsx", log=[["t", "air"], [0, 1], [datetime.time(12), 2]])
    with pytest.raises(ks.DataError, match="sheet 'log': row 3"):
        read_pairs(path, AIR)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ks.DataError, match="save it again as .xlsx"):
        read_pairs(path, AIR)
