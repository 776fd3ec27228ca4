"""Linear algebra for ridge-regularised least squares. Nothing in this folder knows of PDEs.

Read `qr.py` first: it states the least-squares problem and solves it by a frontal Householder QR.
`condensation.py` solves the same problem by static condensation, for a matrix whose columns are grouped in patches.
`dense.py` factorises matrices that are already in memory, `lapack.py` calls LAPACK without holding Python's global
interpreter lock, and `threads.py` controls the number of threads.
"""
