"""The functions that users call: `solve`, `eigen`, `fit` and `sweep`.

Read `solve.py` first. It runs a steady solve (`steady.py`), a time integration (`time_dependent.py`) or an eigenvalue
solve (`modes.py`). It wraps that solve in outer iterations for unknown constants (`constants.py`), for infinite ranges
(`far_field.py`) and for outputs (`outputs.py`). All of these pass on the record that `solved.py` defines. `sweep.py`
and the folder `fit` repeat a whole solve at many parameter values.
"""
