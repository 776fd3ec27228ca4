"""Turns the text or SymPy expressions of a user into checked SymPy expressions, and those into NumPy functions.

Nothing here knows about problems, domains or solvers. Read `scope.py` first, and then `calculus.py`, which defines the
terms jet, switch and held derivative. An expression goes through these stages:

1. `syntax.py` parses text to a syntax tree. `trees.py` makes the same kind of tree from a SymPy object.
2. `scope.py` and `builder.py` build a SymPy expression from the tree, with `algebra.py` and `operators.py`. They accept
   only declared names and the functions in `functions.py`, within the sizes in `limits.py`.
3. `printing.py` prints the expression as source code, and `numeric.py` makes a NumPy function of that.
"""
