"""Decides whether an answer can be believed: it turns trials into an error estimate, a status and advice.

A *trial* is a solve on one layout of kernels, and the *verdict* is the status that the user sees, with its cause. A
small residual does not imply a small error, so the verdict rests on a comparison of two layouts.

Read `criteria` first, which says what a steady trial must show. It relies on `estimate` for the comparison, on
`conditioning` for rounding and uniqueness, and on `admissibility` for bounds and poles. `outputs` and `spectra`
estimate the errors of outputs and of eigenvalues. `narrow_features`, `table_ranges` and `posedness` check the finished
solution for faults that two layouts would share.
"""
