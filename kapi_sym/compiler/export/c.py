"""Prints a `Listing` as C99 source with a header. The functions match the Python export's, but take plain arrays.

Each routine becomes two C functions. `NAME_charted` does the work, and also takes *families*, which are kernels in
other coordinates (see `python_stored.py`). `NAME` calls it with no families. Families exist only in 2D, so in other
dimensions `NAME_charted` is static and is not in the header.
"""

import re
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from kapi_sym.compiler.export import c_stored
from kapi_sym.compiler.export.listing import Listing, Routine, RoutineBody, printable
from kapi_sym.compiler.export.tables import c_tables
from kapi_sym.compiler.gaussian import entry_source
from kapi_sym.compiler.source import indented
from kapi_sym.errors import ExportError
from kapi_sym.language.functions import FUNCTIONS
from kapi_sym.language.printing import ATOM, Printer
from kapi_sym.unsupported import Unsupported, refusal

# Every exported function that evaluates kernels begins with these arguments.
_COMMON_ARGUMENTS = "size_t m, const double *points, size_t n, const double *centers, const double *widths"
_FAMILY_ARGUMENTS = "size_t count, const struct family *families"
# C99 has these functions for real arguments only.
_REAL_ONLY = {"erf", "erfc", "gamma", "factorial", "loggamma", "atan2", "floor", "ceiling", "sign", "Min", "Max"}
# A positive integer power of a symbol is printed as a product up to this exponent, and above it as a call of pow.
_MAX_EXPANDED_POWER = 4

# These C functions are the same for every problem. They call `derivatives`, and the functions of `c_stored.py`.
_JETS_AND_FILL = f"""\
/* Write each derivative of each unknown at one point into out. */
static void jets(const double *point, size_t n, const double *centers, const double *widths,
    {_FAMILY_ARGUMENTS}, const scalar *coefficients, scalar out[UNKNOWNS][DERIVATIVES])
{{
    const size_t total = all_kernels(n, count, families);
    for (int u = 0; u < UNKNOWNS; u++)
        for (int k = 0; k < DERIVATIVES; k++)
            out[u][k] = 0.0;
    struct cursor at = {{0}};
    for (size_t j = 0; j < total; j++) {{
        double d[DERIVATIVES];
        if (j < n)
            derivatives(point, centers + j*D, widths + j*D, d);
        else
            next_charted(point, families, &at, d);
        for (int u = 0; u < UNKNOWNS; u++)
            for (int k = 0; k < DERIVATIVES; k++)
                out[u][k] += coefficients[u*total + j]*d[k];
    }}
}}

/* Write point i's row of H in each equation, from the coefficients a[equation][unknown][derivative].
 * Return 1 if an entry of H or r is not finite, because then its product with 0.0 is NaN. */
static int fill(size_t i, size_t m, const double *points, size_t n, const double *centers, const double *widths,
    {_FAMILY_ARGUMENTS}, int equations, scalar a[][UNKNOWNS][DERIVATIVES], scalar *H, const scalar *r)
{{
    const size_t total = all_kernels(n, count, families);
    struct cursor at = {{0}};
    scalar check = 0.0;
    for (size_t j = 0; j < total; j++) {{
        double d[DERIVATIVES];
        if (j < n)
            derivatives(points + i*D, centers + j*D, widths + j*D, d);
        else
            next_charted(points + i*D, families, &at, d);
        for (int e = 0; e < equations; e++)
            for (int u = 0; u < UNKNOWNS; u++) {{
                scalar sum = 0.0;
                for (int k = 0; k < DERIVATIVES; k++)
                    sum += a[e][u][k]*d[k];
                H[((e*m + i)*UNKNOWNS + u)*total + j] = sum;
                check += 0.0*sum + 0.0*r[e*m + i];
            }}
    }}
    return check != 0.0;
}}
"""


class CFiles(NamedTuple):
    """The texts of the .h file and of the .c file."""

    header: str
    source: str


class CPrinter(Printer):
    """Prints SymPy expressions as C99. The output relies on <tgmath.h> to choose each function's precision and type."""

    imaginary = "I"
    infinity = "INFINITY"
    not_a_number = "NAN"

    def template(self, call: sp.Basic) -> str:
        """Return the format string for a call of a function. Raise an ExportError if C99 lacks that function."""
        name = type(call).__name__
        spelling = FUNCTIONS[name].c
        if spelling is None or (name in _REAL_ONLY and call.has(sp.I)):
            raise ExportError(refusal(Unsupported.FUNCTION_MISSING_IN_C, f"'{name}'"))
        return spelling

    def power(self, base: sp.Expr, exponent: sp.Expr) -> tuple[str, int]:
        """Return the source of base**exponent, and its precedence."""
        if exponent.is_Integer and 0 < exponent <= _MAX_EXPANDED_POWER and base.is_Symbol:
            source = "(" + "*".join([self(base)] * int(exponent)) + ")"
        elif exponent is sp.S.Half:
            source = f"sqrt({self(base)})"
        else:
            source = f"pow({self(base)}, {self(exponent)})"
        return source, ATOM

    def choice(self, condition: str, chosen: str, otherwise: str) -> str:
        """Return the source of a conditional expression."""
        return f"({condition} ? {chosen} : {otherwise})"

    def logic(self, operator: str, parts: list[str]) -> str:
        """Return the source of "not", "and" or "or", applied to operands that are already printed."""
        if operator == "not":
            return f"(!{parts[0]})"
        c_operator = " && " if operator == "and" else " || "
        return f"({c_operator.join(parts)})"


def c_files(listing: Listing, header_name: str | None) -> CFiles:
    """Return the header and the source.

    If `header_name` is None, or is not safe in an #include line, the source contains the declarations itself.
    """
    problem = listing.problem
    derivatives = listing.program.derivatives
    usage = [
        "Arrays are row-major. H has (equations*m) rows and (unknowns*n) columns, and r has equations*m entries.",
        "A function returns 0, or 1 if a coefficient or source was not finite. Link with -lm.",
    ]
    opening_comment = _comment([*listing.preamble(), *usage])
    declarations = _declarations(listing, header_name)
    can_include = header_name is not None and re.fullmatch(r"[\w .+-]+", header_name)
    include = f'#include "{header_name}"' if can_include else declarations

    charts = c_stored.NO_CHARTS
    corners = ""
    if _is_2d(listing):
        charts = c_stored.chart_source(derivatives, problem.geometry.space)
        corners = c_stored.CORNERS.format(*problem.geometry.space)
    routines = "\n".join(_routine_source(listing, routine) for routine in listing.routines)
    source = f"""{opening_comment}
{include}

#include <tgmath.h>

enum {{ D = {len(problem.coordinates)}, UNKNOWNS = {len(problem.unknowns)}, DERIVATIVES = {len(derivatives)} }};
typedef {_scalar_type(listing)} scalar;

{c_tables(listing.lookups)}{_derivatives_source(listing)}
{charts}
{_JETS_AND_FILL}
{_evaluate_source(listing)}{corners}
{routines}"""
    return CFiles(f"{opening_comment}\n{declarations}", source)


def _is_2d(listing: Listing) -> bool:
    """Return whether the problem has two spatial coordinates, and so may have families and corner functions."""
    return len(listing.problem.geometry.space) == 2


def _scalar_type(listing: Listing) -> str:
    """Return the C type of the entries of H and r, and of the kernels' coefficients."""
    return "double" if listing.program.real else "double _Complex"


def _long_type(is_real: bool | None) -> str:
    """Return the extended-precision C type of a value. It is complex unless the value is known to be real."""
    return "long double" if is_real else "long double _Complex"


def _comment(lines: list[str]) -> str:
    """Return a C comment. No text in it can end the comment, open another, or form a trigraph or a continued line."""
    safe_lines = []
    for line in lines:
        # Backslashes go first, since removing one joins its neighbours. Then a space goes inside each */, /* and ??.
        text = printable(line).replace("\\", "")
        safe_lines.append(re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text))
    if len(safe_lines) == 1:
        return f"/* {safe_lines[0]} */"
    return "\n".join(["/*", *(f" * {line}".rstrip() for line in safe_lines), " */"])


def _declarations(listing: Listing, header_name: str | None) -> str:
    """Return the declarations of all the public functions, inside an include guard."""
    declarations = []
    for routine in listing.routines:
        text = _comment([f"{routine.summary} (rows per point: {len(routine.statement.residuals)})."])
        text += f"\n{_routine_signature(listing, routine, with_families=False)};"
        if _is_2d(listing):
            text += f"\n{_routine_signature(listing, routine, with_families=True)};"
        declarations.append(text + "\n")
    orders = list(listing.program.derivatives)
    comment = _comment([f"values is (m, unknowns). derivative is an index into these orders: {orders}."])
    declarations.append(f"{comment}\n{_evaluate_signature(listing, with_families=False)};\n")
    if _is_2d(listing):
        declarations.insert(0, c_stored.FAMILY_DECLARATION)
        declarations.append(f"{_evaluate_signature(listing, with_families=True)};\n")
        declarations.append(c_stored.CORNERS_DECLARATION)
    guard = "KAPI_SYM_" + re.sub(r"[^A-Z0-9]", "_", (header_name or "rows.h").upper())
    return f"#ifndef {guard}\n#define {guard}\n\n#include <stddef.h>\n\n" + "\n".join(declarations) + "\n#endif\n"


def _derivatives_source(listing: Listing) -> str:
    """Return the C function that evaluates one kernel's derivatives, in the variables of `compiler/gaussian.py`."""
    gaussian = entry_source(listing.program.derivatives, CPrinter)
    axes = range(len(listing.problem.coordinates))
    lines = [f"const double r{k} = 1.0/width[{k}], s{k} = (point[{k}] - center[{k}])*r{k};" for k in axes]
    lines += [f"const double {name} = {value};" for name, value in gaussian.temporaries]
    lines.append(f"const double kernel = exp(-0.5*({gaussian.square}));")
    lines += [f"out[{k}] = {factor}*kernel;" for k, factor in enumerate(gaussian.factors)]
    return f"""\
/* Write each derivative of one kernel at one point into out. */
static void derivatives(const double *point, const double *center, const double *width, double *out)
{{
{indented(lines, 1)}
}}
"""


def _evaluate_signature(listing: Listing, with_families: bool) -> str:
    """Return the signature of `evaluate` or of `evaluate_charted`."""
    scalar = _scalar_type(listing)
    last_arguments = f"const {scalar} *coefficients, int derivative, {scalar} *values"
    if with_families:
        return f"void evaluate_charted({_COMMON_ARGUMENTS},\n    {_FAMILY_ARGUMENTS},\n    {last_arguments})"
    return f"void evaluate({_COMMON_ARGUMENTS},\n    {last_arguments})"


def _evaluate_source(listing: Listing) -> str:
    """Return the C functions that evaluate one derivative of all the unknowns at given points."""
    linkage = "" if _is_2d(listing) else "static "
    return f"""\
{linkage}{_evaluate_signature(listing, with_families=True)}
{{
    for (size_t i = 0; i < m; i++) {{
        scalar z[UNKNOWNS][DERIVATIVES];
        jets(points + i*D, n, centers, widths, count, families, coefficients, z);
        for (int u = 0; u < UNKNOWNS; u++)
            values[i*UNKNOWNS + u] = z[u][derivative];
    }}
}}

{_evaluate_signature(listing, with_families=False)}
{{
    evaluate_charted(m, points, n, centers, widths, 0, NULL, coefficients, derivative, values);
}}
"""


def _routine_arguments(listing: Listing, routine: Routine) -> list[str]:
    """Return the declarations of the arguments that follow a routine's points, kernels and families."""
    scalar = _scalar_type(listing)
    arguments = []
    if not listing.program.linear:
        arguments += [f"const {scalar} *coefficients", "int picard"]
    if routine.uses_normals and not routine.normal:
        arguments.append("const double *normals")
    for parameter in listing.parameters:
        parameter_type = "double" if parameter.is_real else scalar
        arguments.append(f"{parameter_type} {listing.names[parameter]}")
    return [*arguments, f"{scalar} *H", f"{scalar} *r"]


def _routine_signature(listing: Listing, routine: Routine, with_families: bool) -> str:
    """Return the signature of a routine's function `NAME` or `NAME_charted`."""
    arguments = ", ".join(_routine_arguments(listing, routine))
    if with_families:
        return f"int {routine.name}_charted({_COMMON_ARGUMENTS},\n    {_FAMILY_ARGUMENTS}, {arguments})"
    return f"int {routine.name}({_COMMON_ARGUMENTS},\n    {arguments})"


def _routine_source(listing: Listing, routine: Routine) -> str:
    """Return the definitions of a routine's two functions, which fill H and r one point at a time."""
    statement = routine.statement
    newton = listing.body(statement, "newton", CPrinter)
    picard = None if statement.linear else listing.body(statement, "picard", CPrinter)
    used_symbols = newton.symbols if picard is None else newton.symbols | picard.symbols

    loop_body = indented(_point_lines(listing, routine, newton, picard, used_symbols), 2)
    # Coefficients are computed in long double, so that log(cosh(745)) does not overflow in an intermediate value.
    # The loop therefore reads each parameter from a long double copy, whose name ends in "wide".
    unused_arguments = []
    wide_copies = []
    for parameter in listing.parameters:
        name = listing.names[parameter]
        loop_body = re.sub(rf"\b{name}\b", f"{name}wide", loop_body)
        if parameter in used_symbols:
            wide_copies.append(f"const {_long_type(parameter.is_real)} {name}wide = {name};")
        else:
            unused_arguments.append(name)
    if statement.linear and not listing.program.linear:
        unused_arguments += ["coefficients", "picard"]
    # A cast to void silences the compiler's warning about an unused argument.
    prologue = [*(f"(void){name};" for name in unused_arguments), *wide_copies, "int failed = 0;"]

    linkage = "" if _is_2d(listing) else "static "
    argument_names = [re.split(r"[ *]", declaration)[-1] for declaration in _routine_arguments(listing, routine)]
    return f"""\
{linkage}{_routine_signature(listing, routine, with_families=True)}
{{
{indented(prologue, 1)}
    for (size_t i = 0; i < m; i++) {{
{loop_body}
    }}
    return failed;
}}

{_routine_signature(listing, routine, with_families=False)}
{{
    return {routine.name}_charted(m, points, n, centers, widths, 0, NULL, {", ".join(argument_names)});
}}
"""


def _point_lines(
    listing: Listing, routine: Routine, newton: RoutineBody, picard: RoutineBody | None, used_symbols: set[sp.Symbol]
) -> list[str]:
    """Return the C statements that fill the rows of point i. `picard` is None if the statement is linear."""
    equation_count = len(routine.statement.residuals)
    lines = []
    if picard is not None:
        lines.append("scalar z[UNKNOWNS][DERIVATIVES];")
        lines.append("jets(points + i*D, n, centers, widths, count, families, coefficients, z);")
    for symbol, source in _values_at_point(listing, routine).items():
        if symbol in used_symbols:
            lines.append(f"const {_long_type(symbol.is_real)} {listing.names[symbol]} = {source};")
    lines.append(f"scalar a[{equation_count}][UNKNOWNS][DERIVATIVES] = " + "{{{0.0}}};")
    if picard is None:
        lines += _assignments(newton, listing)
    else:
        lines.append("if (picard) {")
        lines += [f"    {line}" for line in _assignments(picard, listing)]
        lines.append("} else {")
        lines += [f"    {line}" for line in _assignments(newton, listing)]
        lines.append("}")
    lines.append(f"failed |= fill(i, m, points, n, centers, widths, count, families, {equation_count}, a, H, r);")
    return lines


def _values_at_point(listing: Listing, routine: Routine) -> dict[sp.Symbol, str]:
    """Return the C expression for each coordinate, component of the normal, unknown and derivative at point i."""
    structure = listing.problem.structure
    sources = {coordinate: f"points[i*D + {k}]" for k, coordinate in enumerate(structure.coordinates)}
    normals = list(structure.scope.normals.values())
    for k, normal in enumerate(normals):
        sources[normal] = repr(routine.normal[k]) if routine.normal else f"normals[i*{len(normals)} + {k}]"
    for jet, (unknown, derivative) in zip(routine.statement.jets, routine.statement.slots, strict=True):
        sources[jet] = f"z[{unknown}][{derivative}]"
    return sources


def _assignments(body: RoutineBody, listing: Listing) -> list[str]:
    """Return the C statements that set the coefficients `a` and the right sides `r` of one linearisation at point i.

    A temporary is declared complex if its source mentions anything complex, unless it is abs, re, im or arg of that.
    """
    complex_names = {name for symbol, name in listing.names.items() if not symbol.is_real} | {"I"}
    lines = []
    for name, source, expression in body.temporaries:
        # SymPy counts every Symbol as a Boolean.
        if isinstance(expression, Boolean) and not expression.is_Symbol:
            lines.append(f"const int {name} = {source};")
            continue
        is_always_real = isinstance(expression, sp.Abs | sp.re | sp.im | sp.arg)
        is_real = is_always_real or complex_names.isdisjoint(re.findall(r"\w+", source))
        if not is_real:
            complex_names.add(name)
        lines.append(f"const {_long_type(is_real)} {name} = {source};")
    for term in body.terms:
        lines.append(f"a[{term.equation}][{term.unknown}][{term.derivative}] = {term.coefficient};")
    for equation, source in enumerate(body.right_sides):
        lines.append(f"r[{equation}*m + i] = {source};")
    return lines
