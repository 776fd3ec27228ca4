"""Sums of Gaussians as functions of space and time."""
