"""Bisection, local minima and zeros of functions given by samples. Knows nothing of SymPy or of PDEs."""
