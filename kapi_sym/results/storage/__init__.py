"""The stored format of solutions."""
