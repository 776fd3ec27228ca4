"""A column that leaves doubt is refused, with advice that is right."""

import pytest

import kapi_sym as ks


def read(tmp_path, text):
    (tmp_path / "f.csv").write_text(text)
    return ks.Problem("u = f(x)", {"x": (0, 1)}, {}, unknowns="u", tables={"f": tmp_path / "f.csv"})


def test_a_code_for_a_missing_reading_is_found_after_a_reading_that_looks_like_one(tmp_path):
    with pytest.raises(ks.DataError, match="row 5: '-99999'"):
        read(tmp_path, "x,f\n0,-990\n1,-999\n2,-1010\n3,-99999\n")


def test_the_suggested_columns_keep_the_values_in_the_first_column(tmp_path):
    with pytest.raises(ks.DataError, match=r"\['a', 'f'\]"):
        read(tmp_path, "f,a,b\n5,0.1,2.5\n6,0.4,3.5\n8,0.9,7.5\n")
