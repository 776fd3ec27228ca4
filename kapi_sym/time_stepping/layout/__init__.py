"""The adaptation of the kernels during time integration."""
