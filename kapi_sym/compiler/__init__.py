"""A problem to linearised forms, source and cached row functions. Knows nothing of layouts or solving."""
