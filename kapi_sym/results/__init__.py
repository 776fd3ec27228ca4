"""This folder holds the objects that users get back, and the code that evaluates, stores and plots them.

It knows nothing of how a solution was found. Read `approximation.py` first, and then `solution.py`, which builds
`Solution`, `Fit` and `Spectrum` on it. `sweep.py` has `Sweep`. `writing.py` writes files, the folder `storage` defines
the .npz format, and the folder `plots` draws figures.
"""
