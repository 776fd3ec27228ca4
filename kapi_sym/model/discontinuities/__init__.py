"""Jumps in the equations, point loads, and the interface conditions that they imply."""
