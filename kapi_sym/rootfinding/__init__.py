"""This package finds zeros and local minima of functions that can only be sampled. It knows nothing of PDEs.

`bisection` and `minima` are the two basic searches. `zeros` combines them to find every zero in an interval.
"""
