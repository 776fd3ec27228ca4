"""Hyperparameters to centres, widths, collocation and validation points. Knows nothing of SymPy."""
