"""The lid-driven cavity against published centreline velocities."""

import csv

import numpy as np

# Marchi, Suero and Araki (2009), J. Braz. Soc. Mech. Sci. Eng. 31(3): u and v at the centre.
CENTRE = {10: (-0.205164738, 0.006360362), 100: (-0.2091491418, 0.057536559), 400: (-0.115053628, 0.052058082)}


def centreline_error(solution, reynolds, table):
    """Against all thirty values of a CSV with the columns s, u_re100, v_re100 and so on."""
    with open(table) as stream:
        rows = list(csv.DictReader(line for line in stream if not line.startswith("#")))
    s, u, v = (np.array([float(row[key]) for row in rows]) for key in ("s", f"u_re{reynolds}", f"v_re{reynolds}"))
    return max(np.abs(solution(0.5, s)[:, 0] - u).max(), np.abs(solution(s, 0.5)[:, 1] - v).max())
