"""This package connects a problem to its data: the tables that its expressions call, and the sensor file of a fit.

The files themselves are parsed by `kapi_sym.tables`. Read `tables.py` first.
"""
