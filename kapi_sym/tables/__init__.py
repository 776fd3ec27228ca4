"""Reads columns of numbers and times from text files and workbooks, as people and data loggers save them.

A file that could be understood in two ways is refused, with a message that names the row. The folder has two entry
points. Read `csv_files.py` first: it reads the columns that a header names, for sensor readings and points to evaluate.
`pairs.py` reads the two columns of a tabulated function. Both go through these stages:

1. `sheets.py` and `workbooks.py` turn a file into lines of text.
2. `splitting.py` splits lines into cells.
3. `blocks.py`, `headings.py`, `time_columns.py` and `pair_columns.py` find the header and choose the columns.
4. `rows.py` collects the rows of data under the header.
5. `decimals.py` converts cells to numbers. `timestamps.py`, with `timestamp_cells.py` and `dates.py`, converts dates
   and clock times to microseconds.

`timeline.py` then gives the times of all of a problem's files an origin and a unit. The rules that users see are in
docs/data-files.md.

Throughout, the *header* is the row that names the columns, and a *heading* is one cell of it. A *preamble* is any text
above the header. A *reading* is a measured value, and a *timestamp* is a date, a clock time or both.
"""
