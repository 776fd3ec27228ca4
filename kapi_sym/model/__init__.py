"""SymPy or TOML to a validated, immutable problem. Knows nothing of kernels."""
