"""Solutions and fits: evaluate, store, plot. Knows nothing of how they were found."""
