"""The initial state, and the treatment of incompatible initial data."""
