"""Writes standalone Python or C code that assembles a problem's collocation rows.

Read `driver.py` first, which is the entry point, and then `listing.py`, which decides what every language must print.
`python.py` and `c.py` print it. The other modules hold source text that those two copy into their output.
"""
