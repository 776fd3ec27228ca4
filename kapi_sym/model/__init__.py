"""This package turns what the user states into a validated, immutable `Problem`.

Read `problem.py` first. It uses `reader.py` to build a `Structure` (`structure.py`), which is the symbolic mathematics
without parameter values. `loader.py` reads a problem file, and `record.py` converts a problem to JSON data and back.
The other modules each read or check one part of a problem.

The subpackages hold the domain (`domain/`), tables and sensor files (`data/`), jumps and point loads
(`discontinuities/`), and the well-posedness check (`posedness/`).
"""
