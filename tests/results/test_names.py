"""Unusual names and titles in files and pictures."""

import csv
import io
from xml.etree import ElementTree

import kapi_sym as ks
from kapi_sym.results.writing import csv_text


def test_a_line_break_in_a_name_stays_in_its_heading():
    text = csv_text(["a\rb", "c\nd"], [[1.5, 2.5]])
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["a\rb", "c\nd"], ["1.5", "2.5"]]
    assert text.endswith('"\n1.5,2.5\n')


def test_a_picture_shows_any_name_and_is_well_formed(tmp_path):
    rod = ks.Problem("-k*_u_xx = 8", {"x": (0, 1)}, {"boundary": "_u = 0"}, {"k": 1}, unknowns="_u", title="a\x01b")
    fit = ks.fit(rod, {"x": [0.25, 0.5], "v\x1b": [0.1875, 0.25]}, {"k": (3, 5)}, observe={"v\x1b": "_u"}, sigma=1e-3)
    for kind, labels in (("solution", ["_u"]), ("sensors", ["fit", "sensors"])):
        figure = fit.plot(kind, tmp_path / "picture.svg")
        assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == labels
        assert figure.get_suptitle() == "a b"
        ElementTree.parse(tmp_path / "picture.svg")
