"""Lists the combinations of features that are refused, and builds the message for each.

Every such refusal takes its text from this table. `docs/unsupported.md` shows the same rows, and a test keeps the two
equal. Input that is simply invalid, such as a misspelt key, is not listed here.
"""

from enum import Enum, unique


@unique
class Unsupported(Enum):
    """One refused combination. It reads as "`feature` cannot `conflict`", and `remedy` says what to write instead.

    Backticks in the texts mark code for the manual. A message leaves them out.
    """

    def __init__(self, feature: str, conflict: str, remedy: str) -> None:
        self.feature = feature
        self.conflict = conflict
        self.remedy = remedy

    # Time integration
    CONDITION_AT_INNER_TIME = (
        "a time-dependent problem",
        "have a condition at an inner time, or at one place and one time",
        "state it for the whole domain at the start or the end, or remove `time` from the domain to solve all "
        "times at once",
    )
    CONDITIONS_AT_BOTH_TIMES = (
        "a time-dependent problem",
        "have conditions at both its start and its end",
        "remove `time` from the domain to solve all times at once",
    )
    CONSTRAINT_WITH_TIME = (
        "a time-dependent problem",
        "have an integral constraint",
        "remove the constraint, or remove `time` from the domain to solve all times at once",
    )
    GUESS_WITH_TIME = (
        "a time-dependent problem",
        "take a guess, because it starts from its initial conditions",
        "remove the guess",
    )
    STEADY_SETTING_WITH_TIME = (
        "a time-dependent problem",
        "use the settings `distribution`, `bounds`, `hyperparameters`, `curriculum` or `shrink`",
        "remove the setting, or remove `time` from the domain to solve all times at once",
    )
    KEEP_TIMES_WITHOUT_TIME = ("a steady problem", "use the setting `keep_times`", "remove the setting")
    KEEP_TIMES_IN_FIT = ("a fit", "use the setting `keep_times`", "remove the setting")
    IMPULSE = (
        "a time-dependent problem",
        "have an impulse, which is a delta in time or a jump inside a time derivative",
        "write a short, smooth pulse, or put an impulse at the start into the initial conditions",
    )

    # Unknown constants
    CONSTANT_WITH_TIME = (
        "an unknown constant",
        "be found in a time-dependent problem",
        "fit it, or remove `time` from the domain to solve all times at once",
    )
    FITTED_CONSTANT = ("an unknown constant", "be a parameter to fit as well", "list it in only one of the two places")
    CONSTANT_IN_FORMULA = ("an unknown constant", "be in a parameter's formula", "make that parameter a definition")
    CONSTANT_IN_BOUND = ("an unknown constant", "be in a bound under `assume`", "bound the unknown by a number")
    CONSTANT_GUESSED_BY_FORMULA = ("an unknown constant", "have a formula as its first guess", "guess a number")
    CONSTANT_IN_GEOMETRY = (
        "an unknown constant",
        "move a shape, an interior condition or a jump",
        "fit it, or scale the coordinate by it",
    )
    FREE_END = (
        "a free end (an end of a range that is an unknown constant)",
        "go with a jump, an interior condition or a singular function, and works only in 1D",
        "scale the coordinate by the constant, so that its range is fixed",
    )

    # Eigenproblems and bounds
    EIGEN_WITH_TIME = (
        "an eigenproblem",
        "be time-dependent",
        "state it with no time, and write the eigenvalue in place of the time derivative",
    )
    EIGEN_WITH_EXTRAS = ("an eigenproblem", "have unknown constants or singular functions", "remove them")
    EIGEN_WITH_OUTPUTS = ("an eigenproblem", "have outputs", "evaluate a mode in Python, as in `modes[0].integrate(e)`")
    EIGEN_WITH_BOUND = ("an eigenproblem", "have a bound, because a mode has no fixed size or sign", "remove `assume`")
    NONLINEAR_EIGEN = (
        "an eigenproblem",
        "be nonlinear in the unknowns",
        "linearise it, or list the eigenvalue among the constants",
    )
    INHOMOGENEOUS_EIGEN = (
        "an eigenproblem",
        "have a source or a nonzero boundary value",
        "remove that term, since the solver normalises the modes",
    )
    EIGENVALUE_IN_FORMULA = ("an eigenvalue", "be in a parameter's formula", "make that parameter a definition")
    NON_POLYNOMIAL_EIGENVALUE = (
        "an eigenvalue",
        "be in a divisor, a function, a nonlocal term or the geometry",
        "multiply out, or solve for it as an unknown constant",
    )

    # Complex values
    COMPLEX_WITH_BOUND = ("a complex unknown", "have a bound", "remove `assume`")
    COMPLEX_MIN_MAX = ("a complex value", "be an argument of `Min` or `Max`", "take `re`, `im` or `abs` of it first")
    COMPLEX_EXTREMUM = ("a complex output", "be a maximum or a minimum", "take `re`, `im` or `abs` of it first")
    COMPLEX_TABLE_ARGUMENT = (
        "a complex value",
        "be the argument of a table",
        "take `re`, `im` or `abs` of it to get a real argument",
    )
    COMPLEX_CURRICULUM = ("a complex parameter", "be the parameter of a curriculum", "continue in a real parameter")

    # Nonlocal terms
    NONLOCAL_WITH_FREE_END = (
        "a nonlocal term",
        "go with a free end",
        "scale the coordinate by the constant, so that its range is fixed",
    )
    UNKNOWN_IN_NONLOCAL_PLACE = (
        "a nonlocal term",
        "have an unknown in a place or a limit",
        "write those with coordinates and parameters",
    )
    CONSTANT_IN_NONLOCAL = ("a nonlocal term", "contain an unknown constant", "move the constant outside it")
    NESTED_NONLOCAL = ("a nonlocal term", "contain an integral", "make the inner one an unknown, with its own equation")
    NONLOCAL_OUTSIDE_DOMAIN = (
        "a nonlocal term",
        "read an unknown outside the domain, as a delay that reaches before the start does",
        "correct its place or its limits",
    )
    DELAY = (
        "a nonlocal term in a time-dependent problem",
        "be a delay or a memory in time",
        "make it a separate unknown, or remove `time` from the domain to solve all times at once",
    )
    MOVING_NONLOCAL = (
        "a nonlocal term in a time-dependent problem",
        "have a place, a limit or an integral kernel that moves in time",
        "remove `time` from the domain to solve all times at once",
    )
    NONLOCAL_TIME_DERIVATIVE = (
        "a nonlocal term in a time-dependent problem",
        "contain a time derivative",
        "make that derivative a separate unknown",
    )
    NONLOCAL_INITIAL_CONDITION = (
        "a nonlocal term in a time-dependent problem",
        "be in an initial condition",
        "give its value there",
    )
    NONLOCAL_SWITCH = (
        "a nonlocal term in a time-dependent problem",
        "be in a switch (a change of formula), or contain a switch on an unknown",
        "smooth the switch",
    )
    FIRST_KIND = (
        "an unknown",
        "occur only in nonlocal terms, as it does in an integral equation of the first kind",
        "differentiate the equation, or add a small multiple of the unknown",
    )
    SINGULAR_KERNEL = (
        "an integral",
        "have a singular kernel",
        "remove the singularity by a change of variable, or integrate by parts",
    )
    PARTIAL_MULTIPLE_INTEGRAL = (
        "an integral",
        "run over several variables, unless it covers all of space",
        "write `integral(e)` or `integral(e, s, a, b)`",
    )
    JUMP_DERIVATIVE_IN_INTEGRAL = (
        "an integral",
        "contain the derivative of something that jumps",
        "integrate it by parts",
    )
    DERIVATIVE_OF_KINKED_INTEGRAL = ("an integral with a kink or a jump", "be differentiated", "split it there")

    # Coordinate systems, shapes and places
    SYSTEM_ABOVE_2D = (
        "a polar, axisymmetric or spherical system",
        "have more than two spatial coordinates",
        "keep the radius and one other, in that order, and declare any time, or remove `system` and write the "
        "operators out",
    )
    SYSTEM_WITH_TENSOR = (
        "a polar, axisymmetric or spherical system",
        "take `div` or `laplacian` of a tensor",
        "write out its components",
    )
    ANGLE_WITH_VECTOR_DERIVATIVE = (
        "a system with an angle",
        "take a vector's derivative along the angle or along the normal",
        "write out its components",
    )
    ANGLE_WITH_THIRD_NORMAL_DERIVATIVE = (
        "a system with an angle",
        "take a third normal derivative",
        "write it with derivatives along the coordinates",
    )
    ANGLE_WITH_SHAPE = (
        "a system with an angle",
        "have a shape other than a rectangle",
        "use rectangles, which are sectors of rings, or remove `system` and work in x and y",
    )
    PERIODIC_RADIUS = ("a radius", "be periodic", "remove it from `periodic`")
    PERIODIC_POLAR_ANGLE = (
        "the polar angle of a spherical system",
        "be periodic, because it runs from pole to pole",
        "remove it from `periodic`",
    )
    PERIODIC_INFINITE_RANGE = (
        "an infinite range",
        "be periodic, because it has no ends to join",
        "give it a finite period",
    )
    SHAPE_DIMENSION = ("a shape", "be used outside 2D and 3D", "use the ranges alone")
    CURVE_DIMENSION = (
        "a curve under `features`",
        "be used outside 2D",
        "name a layer or a peak, as in `{x = 0.5, width = 1e-4}`",
    )
    MOVING_PLACE = (
        "a place",
        "move with the time or with an unknown",
        "put the comparison in a `Piecewise` in the expression",
    )
    NARROWED_POINT = (
        "a point or a cross-section",
        "be narrowed by a comparison",
        "put the comparison in a `Piecewise` in the expression",
    )
    DERIVATIVE_OF_NORMAL = ("a normal", "be differentiated", "move it outside the derivative")

    # Jumps and point loads
    JUMP_ON_GENERAL_SURFACE = (
        "a jump inside a derivative",
        "lie anywhere but on an axis-aligned line or plane, or on a fixed curve in 2D (a straight one, under two "
        "derivatives)",
        "smooth it with `tanh`, or move it outside the derivative",
    )
    JUMP_WITHOUT_FLUX = (
        "a jump inside a derivative",
        "be in a term that has no flux to match across it",
        "for a continuous flux write `diff(a*u_x, x)`, or `sp.Derivative` in SymPy",
    )
    JUMP_DROPPED_BY_SYMPY = (
        "a `Piecewise` coefficient in a SymPy equation",
        "multiply a second or higher derivative, because SymPy's `diff` may have dropped its jump",
        "for a continuous flux write `sp.Derivative(a*u.diff(x), x)`, or else divide the equation by the coefficient",
    )
    JUMP_ALONG_WALL = (
        "a condition",
        "differentiate, along its wall or in time, a flux that jumps there",
        "smooth the jump with `tanh`, or state the wall as a thin material in the equations",
    )
    LOAD_IN_CONDITION = (
        "a condition",
        "hold a point load or an impulse (delta)",
        "replace it with a narrow Gaussian of the same integral",
    )
    LOAD_ON_BOUNDARY = (
        "a point load (delta)",
        "lie on the boundary",
        "put it into the condition there, as a flux or a force",
    )
    LOAD_ON_SEAM = ("a point load (delta)", "lie on the periodic seam", "shift the range so that it lies inside")
    LOAD_AT_POINT = (
        "a point load (delta)",
        "lie at a point in 2D or 3D",
        "replace it with a narrow Gaussian of the same integral",
    )
    MOVING_LOAD = (
        "a point load (delta)",
        "move, or lie on a slanted or curved line",
        "write `delta(x - a)` for a fixed place, or a narrow Gaussian",
    )
    UNBALANCED_LOAD = (
        "a point load (delta)",
        "be in an equation with no derivative high enough to balance it, since the unknown would itself be one",
        "replace it with a narrow Gaussian of the same integral",
    )
    LOAD_TIMES_JUMP = (
        "a point load (delta)",
        "be in a term that multiplies something that jumps at the same place",
        "for a continuous flux write `diff(a*u_x, x)`, or `sp.Derivative` in SymPy",
    )
    LOAD_IN_OUTPUT = ("a point load (delta)", "be integrated in an output", "ask for a value at that place")

    # Data files
    CUBIC_TABLE_WITH_STEP = (
        "a cubic table",
        "have a step, which is two values at one argument",
        "remove one of the rows, or use linear interpolation",
    )
    DATES_WITH_CLOCK_TIMES = (
        "a file with dates",
        "share a default origin with one that has only clock times",
        'give each an origin, such as `origin = "2025-03-01 00:00"`',
    )
    OFFSET_WITH_LOCAL_TIMES = (
        "two files",
        "share a default origin if only one has an offset from UTC",
        "give each an origin, or add the offset to the other's heading, as in `time (UTC+01:00)`",
    )
    ORIGIN_OFFSET_WITH_LOCAL_TIMES = (
        "an origin",
        "have an offset from UTC if the file's times have none",
        "remove it from the origin, or add the file's offset to its heading, as in `time (UTC+01:00)`",
    )
    LOCAL_ORIGIN_WITH_OFFSETS = (
        "an origin with no offset from UTC",
        "serve files that have different offsets",
        'add its offset, as in `"2025-03-01 00:00+01:00"`',
    )
    TIMESTAMPS_WITHOUT_SCALE = (
        "a file of points for `--at`",
        "have dates or clock times, unless the problem's files have times of the same form, with one `origin` and"
        " one `time_unit`",
        "give the time as numbers",
    )

    # Fits and sweeps
    FIT_OF_EIGENPROBLEM = ("an eigenproblem", "be fitted to sensors", "sweep its parameters")
    PAPER_FIT_WITH_TIME = (
        'the fit method `"paper"`',
        "be used on a time-dependent problem",
        "remove `method`, or remove `time` from the domain to solve all times at once",
    )
    PAPER_FIT_WITH_EXPERIMENTS = ('the fit method `"paper"`', "be used on several experiments", "remove `method`")
    PARTIAL_UNCERTAINTIES = ("a fit", "have uncertainties for only some quantities", "give one for all, or for none")
    CONSECUTIVE_EXPERIMENTS = (
        "dated experiments that follow one another",
        "share a default origin",
        "give each row its time since the start as a number, or set `origin` if all began together",
    )
    SWEPT_FORMULA = (
        "a swept value",
        "be a formula of another parameter",
        "give the parameter that formula in the problem, and sweep only the other",
    )

    # Exports and pictures
    EXPORT_OF_NONLOCAL = (
        "exported code",
        "have a nonlocal term, because it assembles each row from one point",
        "solve this problem with `kapi_sym` itself",
    )
    FUNCTION_MISSING_IN_C = (
        "exported C",
        "call a function that C99 lacks, or lacks for a complex argument",
        "export to `numpy` or `numba`",
    )
    VTU_ABOVE_3D = ("a VTU file", "hold more than three coordinates", "write `.csv`, `.npz` or, in time, `.pvd`")
    SERIES_WITHOUT_SPACE_OR_TIME = (
        "a `.pvd` series",
        "be written unless the problem has a time and one to three axes in space",
        "write `.vtu` or `.csv`",
    )
    FILM_WITHOUT_SPACE_OR_TIME = ("a film", "be made unless the problem has both space and time", "write a `.png`")
    FILM_OF_OTHER_KIND = ("a film", "show any kind of picture but the solution", "write that kind to a `.png`")


def refusal(row: Unsupported, item: str = "") -> str:
    """Return the message that refuses a combination. `item` names the key or the term at fault, if there is one."""
    rule = f"{row.feature} cannot {row.conflict}; {row.remedy}".replace("`", "")
    return f"{item}: {rule}" if item else rule
