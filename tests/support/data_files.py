"""Small data files, written as people and loggers save them."""

import re
import zipfile

import openpyxl
from support.problems import stated


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def workbook(path, hidden=(), formats=None, **sheets):
    """`formats` gives the number format of some cells of the last sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for title, state in dict(hidden).items():
        book[title].sheet_state = state
    for cell, number_format in (formats or {}).items():
        sheet[cell].number_format = number_format
    book.save(path)
    return path


def edit_workbook(path, pattern, replacement):
    """Change its XML, to get what other programs than openpyxl write."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(re.search(pattern, text) for text in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, re.sub(pattern, replacement, text))


def probe(source="air(t)", **more):
    """A thermometer that follows a logged temperature for two hours."""
    return stated(f"T_t = a*({source} - T)", {"t": (0, 2)}, {"t = 0": "T = 5"}, {"a": 1}, "T", time="t", **more)


def rows_of(problem, name="air"):
    table = problem.structure.scope.tables[name]
    return table.x.tolist(), table.y.tolist()
