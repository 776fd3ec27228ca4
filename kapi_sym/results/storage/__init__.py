"""This folder defines the .npz format in which solutions are stored. docs/results.md lists every stored array.

Read `archive.py` first. It handles the file and its JSON description. `packing.py` converts the kernels and their
coefficients to plain arrays and back, and `packed_charts.py` does so for the arrays that version 3 added. Files from
every release must still open, so no stored name or order may change.
"""
