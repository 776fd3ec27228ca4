"""Figures and films of solutions."""
