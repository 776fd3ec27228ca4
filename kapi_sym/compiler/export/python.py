"""Prints a `Listing` as a standalone Python module, for NumPy or for Numba.

The two targets differ only in the function `_fill`, which evaluates the kernels for one block of rows. The rest of the
module is one function for each routine of the listing, and fixed text from `python_assembly.py` and `python_stored.py`.
"""

import keyword

import sympy as sp

from kapi_sym.compiler.export import python_assembly, python_stored
from kapi_sym.compiler.export.listing import Listing, Routine, RoutineBody, printable
from kapi_sym.compiler.export.tables import python_tables
from kapi_sym.compiler.gaussian import entry_source, gaussian_source
from kapi_sym.compiler.source import indented
from kapi_sym.language.printing import Printer

# The exported functions have arguments of these names, so a parameter of the problem cannot use them as its keyword.
_RESERVED_KEYWORDS = ("points", "centers", "widths", "coefficients", "normals", "linearization", "parameters")


def python_file(listing: Listing, language: str) -> str:
    """Return the source of the exported module. `language` is "numpy" or "numba"."""
    geometry = listing.problem.geometry
    functions = "\n".join(_routine_source(listing, routine) for routine in listing.routines)
    uses_special_functions = "special." in functions

    # The first two lines are fixed, because Python would obey an encoding that the user's title named there.
    comment_lines = ["Row assembly for Gaussian kernels.", "", *listing.preamble()]
    comment = "\n".join(f"# {line}".rstrip() for line in comment_lines)
    sections = [
        f"{comment}\n\n{_imports(listing, language, uses_special_functions)}\n",
        _constants(listing),
        functions,
        _routine_index(listing),
        python_assembly.COMMON,
    ]
    if listing.lookups:
        sections.append(python_tables(listing.lookups))
    if uses_special_functions:
        sections.append(python_assembly.SPECIAL_FUNCTIONS)
    if not listing.program.linear:
        sections.append(python_assembly.JETS)
    if "_box_normals(" in functions:
        sections.append(python_assembly.BOX_NORMALS)
    if len(geometry.space) == 2:
        sections.append(python_stored.CORNERS.format(space=geometry.space))
        sections.append(python_stored.CHARTS)
    sections.append(python_stored.STORED)
    if len(geometry.space) >= 2:
        sections.append(python_stored.PRODUCTS)
    if geometry.time is not None:
        sections.append(python_stored.TIME_DEPENDENT.format(time=geometry.time))
    sections.append(_numba_fill(listing) if language == "numba" else _numpy_fill(listing))
    return "\n".join(sections)


def _imports(listing: Listing, language: str, uses_special_functions: bool) -> str:
    """Return the import statements that the module's sections need."""
    geometry = listing.problem.geometry
    is_2d = len(geometry.space) == 2
    lines = []
    if geometry.time is not None or is_2d:
        lines.append("import itertools")
    lines.append("import json")
    if is_2d:
        lines.append("import math")
    if language == "numba":
        lines += ["import os", "from concurrent.futures import ThreadPoolExecutor", "", "import numba"]
    else:
        lines.append("")
    lines.append("import numpy as np")
    if uses_special_functions:
        lines.append("import scipy.special")
    return "\n".join(lines)


def _constants(listing: Listing) -> str:
    """Return the definitions of the constants that describe the problem."""
    problem = listing.problem
    defaults = {_keyword_for(listing, parameter): listing.defaults[parameter] for parameter in listing.parameters}
    stored_names = {_keyword_for(listing, parameter): parameter.name for parameter in problem.structure.parameters}
    return (
        f"COORDINATES = {list(problem.coordinates)!r}\n"
        f"UNKNOWNS = {list(problem.unknowns)!r}\n"
        f"SPACE = {problem.geometry.space!r}  # the coordinates that are not time\n"
        f"PARAMETERS = {defaults!r}\n"
        f"STORED_AS = {stored_names!r}  # each parameter's name in a stored solution\n"
        f"DERIVATIVES = {list(listing.program.derivatives)!r}  # the order along each coordinate\n"
        "WIDE = np.longdouble  # for coefficients, so that log(cosh(745)) does not overflow in an intermediate value\n"
    )


def _routine_index(listing: Listing) -> str:
    """Return the definitions that list the routines of the conditions, the curves and the singular functions."""
    routines = listing.routines
    conditions = ", ".join(f"{routine.place!r}: {routine.name}" for routine in routines if routine.place)
    curves = ", ".join(routine.name for routine in routines if routine.name.startswith("curves"))
    singular = ", ".join(routine.name for routine in routines if routine.name.startswith("singular"))
    return f"\nCONDITIONS = {{{conditions}}}\nCURVES = [{curves}]\nSINGULAR = [{singular}]\n"


def _keyword_for(listing: Listing, parameter: sp.Symbol) -> str:
    """Return the keyword by which a caller passes a parameter.

    That is its name, with an underscore appended if an argument or an earlier parameter has the same name.
    """
    name = str(parameter.name)
    earlier_parameters = listing.parameters[: listing.parameters.index(parameter)]
    is_taken = name in _RESERVED_KEYWORDS or any(earlier.name == name for earlier in earlier_parameters)
    if is_taken and not keyword.iskeyword(name):
        return f"{name}_"
    return name


def _routine_source(listing: Listing, routine: Routine) -> str:
    """Return the definition of one exported function, which returns H and r."""
    # For compatibility, a parameter that is named `families` keeps that keyword, and the argument gives way.
    has_such_parameter = any(parameter.name == "families" for parameter in listing.parameters)
    families_argument = "families_" if has_such_parameter else "families"
    arguments = ["points", "centers", "widths"]
    if not listing.program.linear:
        arguments += ["coefficients=None", 'linearization="newton"']
    if routine.uses_normals:
        arguments.append("normals=None")
    arguments += [f"{families_argument}=()", "**parameters"]

    coordinates = ", ".join(listing.names[coordinate] for coordinate in listing.problem.structure.coordinates)
    parameters = ", ".join(listing.names[parameter] for parameter in listing.parameters)
    lines = [
        f"# {printable(routine.summary)}.",
        "points, centers, widths = _arrays(points, centers, widths)",
        f"[{coordinates}] = points.T.astype(WIDE)",
        f"[{parameters}] = _values(parameters)",
    ]
    if routine.uses_normals:
        lines += _normal_lines(listing, routine)
    if not routine.statement.linear:
        lines += _nonlinear_lines(listing, routine, families_argument)
    lines += _assembly_lines(listing.body(routine.statement, "newton", Printer), families_argument)
    return f'\n@np.errstate(all="ignore")\ndef {routine.name}({", ".join(arguments)}):\n{indented(lines, 1)}\n'


def _normal_lines(listing: Listing, routine: Routine) -> list[str]:
    """Return the lines that define the normal's components. On a box, the caller need not give the normals."""
    geometry = listing.problem.geometry
    scope = listing.problem.structure.scope
    to_source = Printer(listing.names)
    spatial_ranges = [ends for coordinate, ends in scope.ranges.items() if coordinate in scope.space]
    box = ", ".join(f"({to_source(low)}, {to_source(high)})" for low, high in spatial_ranges)
    if routine.normal:
        if_not_given = f"normals = [{routine.normal}]"
    elif geometry.region is None and routine.place is not None:
        if_not_given = f"normals = _box_normals(points[:, {geometry.space}], [{box}])"
    else:
        if_not_given = 'raise TypeError("give the outward normals at the points")'
    components = ", ".join(listing.names[normal] for normal in scope.normals.values())
    return [
        "if normals is None:",
        f"    {if_not_given}",
        f"[{components}] = np.reshape(normals, (-1, {len(scope.space)})).T",
    ]


def _nonlinear_lines(listing: Listing, routine: Routine, families_argument: str) -> list[str]:
    """Return the lines that evaluate the current unknowns and derivatives, and return Picard's rows on request."""
    statement = routine.statement
    lines = [
        'if linearization not in ("newton", "picard"):',
        """    raise ValueError("linearization is 'newton' or 'picard'")""",
        f"jets = _jets(points, centers, widths, {families_argument}, coefficients)",
    ]
    for jet, (unknown, derivative) in zip(statement.jets, statement.slots, strict=True):
        lines.append(f"{listing.names[jet]} = jets[{unknown}, {derivative}]")
    lines.append('if linearization == "picard":')
    for line in _assembly_lines(listing.body(statement, "picard", Printer), families_argument):
        lines.append(f"    {line}")
    return lines


def _assembly_lines(body: RoutineBody, families_argument: str) -> list[str]:
    """Return the lines that compute one linearisation's coefficients and right sides, and return H and r."""
    lines = [f"{temporary.name} = {temporary.source}" for temporary in body.temporaries]
    lines.append("right = [")
    lines += [f"    {source}," for source in body.right_sides]
    lines += ["]", "terms = ["]
    lines += [f"    ({term.equation}, {term.unknown}, {term.derivative}, {term.coefficient})," for term in body.terms]
    lines += ["]", f"return _assemble(points, centers, widths, {families_argument}, right, terms)"]
    return lines


def _numpy_fill(listing: Listing) -> str:
    """Return `_fill` for NumPy, which broadcasts over all kernels and points at once.

    On axis k, the source has rk = 1/width and sk = (x - center)*rk, as in `compiler/gaussian.py`.
    """
    gaussian = entry_source(listing.program.derivatives)
    axes = range(len(listing.problem.coordinates))
    lines = [f"r{k} = 1.0/widths[:, {k}:{k + 1}]" for k in axes]
    lines += [f"s{k} = (points[{k}] - centers[:, {k}:{k + 1}])*r{k}" for k in axes]
    lines += [f"{name} = {value}" for name, value in gaussian.temporaries]
    combination = " + ".join(f"weights[{k}]*{factor}" for k, factor in enumerate(gaussian.factors))
    return f'''
def _fill(points, centers, widths, weights, out, first):
    """Set out[j, first + i] to the weighted sum of kernel j's derivatives at point i."""
{indented(lines, 1)}
    out[:, first : first + points.shape[1]] = ({combination})*np.exp(-0.5*({gaussian.square}))
'''


def _numba_fill(listing: Listing) -> str:
    """Return `_fill` for Numba, which loops over kernels and points. The variables are as in `_numpy_fill`."""
    gaussian = entry_source(listing.program.derivatives)
    axes = range(len(listing.problem.coordinates))
    kernel_lines = [f"c{k}, r{k} = centers[j, {k}], 1.0/widths[j, {k}]" for k in axes]
    point_lines = [f"s{k} = (points[{k}, i] - c{k})*r{k}" for k in axes]
    point_lines += [f"{name} = {value}" for name, value in gaussian.temporaries]
    combination = " + ".join(f"weights[{k}, i]*{factor}" for k, factor in enumerate(gaussian.factors))
    return f'''
{gaussian_source()}

@numba.njit(nogil=True, fastmath={{"contract"}}, error_model="numpy")
def _fill_some(points, centers, widths, weights, out, first):
    for j in range(len(centers)):
{indented(kernel_lines, 2)}
        row = out[j, first:]
        for i in range(points.shape[1]):
{indented(point_lines, 3)}
            row[i] = ({combination})*gaussian({gaussian.square})


def _fill(points, centers, widths, weights, out, first):
    """Set out[j, first + i] to the weighted sum of kernel j's derivatives at point i."""
    # A small block is filled in this thread. The kernels of a large one are divided among the cores.
    if len(centers) * points.shape[1] < 1_000_000:
        return _fill_some(points, centers, widths, weights, out, first)
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    parts = [slice(len(centers) * k // threads, len(centers) * (k + 1) // threads) for k in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda part: _fill_some(points, centers[part], widths[part], weights, out[part], first), parts))
'''
