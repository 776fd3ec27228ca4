"""Error estimates for one time step, and the choice of the step size."""
