"""This folder draws figures and animations of solutions with Matplotlib, which is imported only when it is needed.

Read `plotting.py` first. It chooses between the plots in `field_plots.py`, `diagnostic_plots.py` and `film.py`.
`sweep_plot.py` draws a sweep. `figures.py` and `panels.py` hold the helpers that all of these use. A *panel* is a
Matplotlib `Axes`, and a *map* is a colour plot over two coordinates.
"""
