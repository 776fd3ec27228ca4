"""The nested optimiser, feature finding, curricula, time slabs, fits and sweeps."""
