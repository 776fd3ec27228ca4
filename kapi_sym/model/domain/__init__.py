"""This package reads the domain, and the places at which conditions hold, as the user states them.

Ranges, shapes and places may contain parameters, so they are kept symbolic. Given the parameters' values, a `Domain`
resolves to a numerical `Geometry`, and a `Place` resolves to a numerical `Site`. Read `coordinates.py` first, and then
`places.py`.
"""
