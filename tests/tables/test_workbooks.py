import pytest
from support.data_files import edit_workbook, workbook, written

import kapi_sym as ks
from kapi_sym.language import limits
from kapi_sym.tables import rows, workbooks
from kapi_sym.tables.csv_files import read_named_columns
from kapi_sym.tables.pair_columns import TableRequest
from kapi_sym.tables.pairs import read_pairs

FORMULAS = [["x", "q"], [0, "=1+1"], [0.5, "=2+1"], [1, "=3+1"]]
NO_VALUE = r"</f><v ?/>|</f><v></v>"


def values(path):
    return read_pairs(path, TableRequest("q", ["x"])).y.tolist()


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_skipped_even_if_it_has_the_tables_name(state, tmp_path):
    sheets = {"q": [["x", "q"], [0, 99], [1, 99]], "data": [["x", "q"], [0, 2], [1, 3]]}
    path = workbook(tmp_path / "b.xlsx", {"q": state}, **sheets)
    assert values(path) == read_named_columns(path, ["x"], ["q"]).columns["q"].tolist() == [2, 3]
    assert read_pairs(path, TableRequest("q")).notes == ["hidden sheets skipped: q"]
    with pytest.raises(ks.DataError, match="unhide the sheet 'q'"):
        values(workbook(path, {"q": state}, q=sheets["q"], cover=[["Notes"]]))


@pytest.mark.parametrize("saved", ["</f><v/>", "</f><v>0</v>"], ids=["as openpyxl saves it", "as XlsxWriter does"])
@pytest.mark.parametrize(
    ("table", "row"),
    [
        (FORMULAS, 2),
        ([["x", "q"], [0, 1], [0.5, "=5*2"], [1, 1]], 3),
        ([["x", "q"], ["=0", "=1"], ["=1", "=2"]], 2),
        ([['="x"', '="q"'], ["=0", "=1"], ["=1", "=2"]], 1),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(table, row, saved, tmp_path):
    path = workbook(tmp_path / "b.xlsx", first=table, later=[["x", "q"], [0, 7], [1, 7]])
    edit_workbook(path, NO_VALUE, saved)
    for read in (values, lambda path: read_named_columns(path, ["x"], ["q"])):
        with pytest.raises(ks.DataError, match=f"sheet 'first': row {row}: a formula was never calculated"):
            read(path)


def test_a_formula_that_was_calculated_counts_as_its_value(tmp_path):
    path = workbook(tmp_path / "b.xlsx", data=FORMULAS)
    edit_workbook(path, NO_VALUE, "</f><v>0</v>")
    edit_workbook(path, ' fullCalcOnLoad="1"', "")
    assert values(path) == [0, 0, 0]
    edit_workbook(path, r'r="B3"><f>2\+1</f><v>0', 'r="B3" t="str"><f>""</f><v>')
    assert read_pairs(path, TableRequest("q")).notes == ["2 rows used, 1 skipped"]


def test_formulas_in_a_column_that_is_not_read_do_no_harm(tmp_path):
    assert values(workbook(tmp_path / "b.xlsx", data=[["x", "q", "twice"], [0, 1, "=2*B2"], [1, 2, "=2*B3"]])) == [1, 2]


def test_a_styled_empty_cell_is_no_data(tmp_path):
    assert values(workbook(tmp_path / "b.xlsx", formats={"XFD1048576": "0.0"}, data=[[0, 1], [1, 2]])) == [1, 2]


@pytest.mark.parametrize("count", [11, 500])
def test_too_many_rows_are_refused_before_they_are_parsed(count, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 10)
    table = [["x", "q"], *([k, k] for k in range(count))]
    text = ["Logger 1", *(f"{x},{q}" for x, q in table)]
    assert len(values(written(tmp_path / "t.csv", "\n".join(text[:12])))) == 10
    assert len(values(workbook(tmp_path / "b.xlsx", data=table[:11]))) == 10
    monkeypatch.delattr(rows, "read_columns")
    monkeypatch.delattr(workbooks, "Workbook")
    for path in written(tmp_path / "t.csv", "\n".join(text)), workbook(tmp_path / "b.xlsx", data=table):
        with pytest.raises(ks.DataError, match="limit of 10 rows"):
            values(path)
