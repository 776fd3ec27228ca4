"""The tables and sensor files that a problem refers to."""
