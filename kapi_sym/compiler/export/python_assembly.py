"""Holds the source text that a Python export uses to assemble rows and to evaluate sums of kernels.

Nothing here runs in kapi_sym: `python.py` copies the text into the exported file. The text uses the constants at the
top of that file, `_fill` from `python.py`, and `_size` and `_charted` from `python_stored.py`.

A *plain* kernel is a Gaussian in the problem's coordinates. A *family* is a set of Gaussians in other coordinates,
which are called its *chart*. For each unknown, the columns of the plain kernels come first, and then each family's.
"""

# Every Python export has this section.
COMMON = '''
def _arrays(*arrays):
    """Return each argument as a contiguous array of floats, with one column for each coordinate."""
    return [np.ascontiguousarray(array, dtype=float).reshape(-1, len(COORDINATES)) for array in arrays]


def _values(given):
    """Return the parameters' values in order, in extended precision. Those in `given` override the defaults.

    A name that is a Python keyword may also be given with an underscore after it.
    """
    values = dict(PARAMETERS)
    for name, value in given.items():
        name = name if name in values else name.removesuffix("_")
        if name not in values:
            raise TypeError(f"unknown parameter {name!r}; the parameters are {list(PARAMETERS)}")
        values[name] = value
    if missing := [name for name, value in values.items() if value is None]:
        raise TypeError(f"give a value for {missing}")
    return [WIDE(1) * value for value in values.values()]


def _fill_all(points, centers, widths, families, weights, out, first):
    """Write weighted sums of the kernels' derivatives into `out` (kernel, point), from column `first` on.

    `weights` is (derivative, point). The plain kernels come first, and then those of each family.
    """
    _fill(np.ascontiguousarray(points.T), centers, widths, weights, out[: len(centers)], first)
    if families:
        blocks = [_charted(points, family, weights) for family in families]
        out[len(centers) :, first : first + len(points)] = np.vstack(blocks)


def _assemble(points, centers, widths, families, right, terms):
    """Return H and r.

    `right` has each equation's right side. A term is (equation, unknown, derivative, coefficient).
    """
    m, n = len(points), _size({"centers": centers, "families": families})
    if centers.shape != widths.shape:
        raise ValueError("centers and widths must have the same shape")
    kind = complex if any(np.iscomplexobj(part) for part in [*right, *(term[3] for term in terms)]) else float
    weights = np.zeros((len(right), len(UNKNOWNS), len(DERIVATIVES), m), kind)
    for equation, unknown, derivative, coefficient in terms:
        weights[equation, unknown, derivative] = coefficient
    r = np.concatenate([np.broadcast_to(part, m) for part in right]).astype(kind)
    if not (np.isfinite(weights).all() and np.isfinite(r).all()):
        raise ValueError("a coefficient or source overflows or is undefined at some point")
    # The transpose of H is filled, and its real and imaginary parts are filled separately.
    parts = [np.empty((len(UNKNOWNS) * n, len(right) * m)) for _ in range(1 + (kind is complex))]
    for equation, unknown in np.ndindex(weights.shape[:2]):
        for out, part in zip(parts, (np.real, np.imag)):
            block, columns = np.ascontiguousarray(part(weights[equation, unknown])), out[unknown * n :][:n]
            _fill_all(points, centers, widths, families, block, columns, equation * m)
    return (parts[0] + 1j * parts[1]).T if kind is complex else parts[0].T, r


def evaluate(points, centers, widths, coefficients, derivative=None, families=()):
    """Return the unknowns at points: (m,), or (m, unknowns) for a system. `derivative` is one of DERIVATIVES."""
    points, centers, widths = _arrays(points, centers, widths)
    columns = np.reshape(coefficients, (len(UNKNOWNS), _size({"centers": centers, "families": families}))).T
    chosen = 0 if derivative is None else DERIVATIVES.index(tuple(derivative))
    values = np.empty((len(points), len(UNKNOWNS)), np.result_type(columns, float))
    for start in range(0, len(points), 1024):  # Taking the points in batches limits the memory.
        some = points[start : start + 1024]
        weights, out = np.zeros((len(DERIVATIVES), len(some))), np.empty((len(columns), len(some)))
        weights[chosen] = 1.0
        _fill_all(some, centers, widths, families, weights, out, 0)
        values[start : start + 1024] = out.T @ columns
    return values[:, 0] if len(UNKNOWNS) == 1 else values
'''

# This section is added if an equation calls one of SciPy's special functions.
SPECIAL_FUNCTIONS = '''
class _Special:
    """Calls SciPy's special functions with arguments rounded to double precision, which is the most they accept."""

    def __getattr__(self, name):
        def narrowed(value):
            return np.asarray(value, complex if np.iscomplexobj(value) else float) if hasattr(value, "dtype") else value

        return lambda *arguments: getattr(scipy.special, name)(*map(narrowed, arguments))


special = _Special()
'''

# This section is added if the problem is nonlinear.
JETS = '''
def _jets(points, centers, widths, families, coefficients):
    """Return the current values of the unknowns and their derivatives: (unknown, derivative, point)."""
    if coefficients is None:
        raise TypeError("the equation is nonlinear; give the current coefficients")
    values = [evaluate(points, centers, widths, coefficients, each, families) for each in DERIVATIVES]
    return np.reshape(values, (len(DERIVATIVES), len(points), -1)).transpose(2, 0, 1)
'''

# This section is added if a condition on several faces of a box uses the normal.
BOX_NORMALS = '''
def _box_normals(points, box):
    """Return, for each point, the outward unit normal of the nearest face of the box."""
    box = np.array(box, float)
    faces = (np.abs(points[:, :, None] - box) / np.diff(box)).reshape(len(points), -1).argmin(axis=1)
    return np.eye(len(box))[faces // 2] * (2 * (faces % 2) - 1)[:, None]
'''
