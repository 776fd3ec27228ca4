"""`eigen` finds the eigenvalues and modes of a problem, and checks them to the same accuracy as any other solve.

It only applies its arguments to the problem and calls `solve`. The work is done in `modes.py`.
"""

from collections.abc import Callable, Mapping
from typing import Any

from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Spectrum
from kapi_sym.studies.solve import configure_problem, solve


def eigen(
    problem: Problem,
    count: int | None = None,
    near: Any = None,
    *,
    value: Any = None,
    parameters: Mapping[Any, Any] | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Spectrum:
    """Find eigenvalues and their modes, and check their accuracy.

    Parameters
    ----------
    problem : Problem or path
        The equations and conditions must be linear and homogeneous, and polynomial in the eigenvalue.
    count : int, optional
        How many eigenvalues to find, counted with multiplicity. The defaults of `count`, `near` and `value` come from
        the problem's `[eigen]` table.
    near : number or expression, optional
        The eigenvalues nearest to this number are found. Without it, the lowest are found.
    value : name, optional
        The symbol or parameter that is the eigenvalue.
    parameters, progress, **settings
        These are as for `solve`.

    Returns
    -------
    Spectrum
        Its `eigenvalues` are an array, and its `modes` are a `Solution` for each eigenvalue.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> string = ks.Problem("-u_xx = lambda*u", {"x": (0, "pi")}, {"boundary": "u = 0"}, unknowns="u", eigen={})
    >>> print(ks.eigen(string, count=3).eigenvalues.round(6))
    [1. 4. 9.]
    """
    problem = configure_problem(problem, parameters, settings).with_eigen(value=value, count=count, near=near)
    spectrum = solve(problem, progress=progress)
    assert isinstance(spectrum, Spectrum)
    return spectrum
