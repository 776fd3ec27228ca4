"""Holds the source text that a Python export uses to evaluate stored solutions.

Nothing here runs in kapi_sym: `python.py` copies the text into the exported file. docs/results.md lists the arrays of a
stored solution. The text relies on these terms:

- A *patch* is a part of the domain, a material or a tile, that has its own kernels.
- A *chart* is a change of coordinates in 2D: (log r, angle) at a corner, or (x, y, phi) along the curve phi = 0.
  A *family* is a set of Gaussians in one chart. Their derivatives in x and y come from arithmetic on truncated Taylor
  series (Taylor-mode automatic differentiation).
- A *corner function* is a singular function, such as r**a * sin(a*angle), that is added to the kernels. Its ten numbers
  are the fields of `Corner` in `kernels/corners.py`.
- A *segment* is a part of an axis in a solution from the separable solver. A patch's functions are then products of
  those of one segment for each axis.
- A *layout* is one arrangement of kernels in space. A time-dependent solution uses each of its layouts for some steps.

Released exports fix the names in the text. In them, `march` means a time-dependent solution, `witnesses` holds one
interior point of each patch, and `shares` are coordinates that are scaled to a reference interval.
"""

# This section is added in 2D. `space` is filled in with the indices of the two spatial coordinates.
CORNERS = '''
def corner_values(points, corners):
    """Return the values (point, function) of a stored solution's corner functions.

    Each row of `corners` is the real or imaginary part of z**power * conj(z)**mirror * log(z)**logs, where
    z = w/(1 + bend*w) and w is the rotated and scaled position relative to the corner. The last number in the row is
    the index of the unknown that the function is added to.
    """
    x, y = _arrays(points)[0][:, {space}].T
    values = np.zeros((len(x), len(corners)))
    for k, (x0, y0, heading, scale, bend, power, mirror, logs, imaginary, _) in enumerate(corners):
        w = (x - x0 + 1j * (y - y0)) * np.exp(-1j * heading) / scale
        away = np.abs(w) >= 1e-14  # At the corner itself, the value is taken as zero.
        log = np.log(w[away] / (1 + w[away] * bend))
        value = np.exp(power * log + mirror * np.conj(log)) * log ** int(logs)
        values[away, k] = value.imag if imaginary else value.real
    return values
'''

# This section is added in 2D.
CHARTS = '''
ORDER = max(map(sum, DERIVATIVES))
_TERMS = [(i, j) for i in range(ORDER + 1) for j in range(ORDER + 1 - i)]


def _times(a, b):
    """Multiply two Taylor series in x and y, up to ORDER.

    Each is a dict from (i, j) to the coefficient of x**i y**j.
    """
    product = dict.fromkeys(_TERMS, 0.0)
    for (i, j), (k, m) in itertools.product(a, b):
        if (i + k, j + m) in product:
            product[i + k, j + m] = product[i + k, j + m] + a[i, j] * b[k, m]
    return product


def _chart(numbers, x, y):
    """Return the Taylor series of each of a chart's coordinates about the points (x, y).

    Seven numbers describe a corner: log r + i*angle = log(w/(1 + bend*w)), with w = a*(x - x0) + b*(y - y0).
    Any other chart is (x, y, phi). Its numbers are the ranges of x and y, and then the Chebyshev coefficients of phi.
    """
    if len(numbers) == 7:
        x0, y0, a, b, bend = numbers[0], numbers[1], complex(*numbers[2:4]), complex(*numbers[4:6]), numbers[6]
        w = a * (x - x0) + b * (y - y0)
        w, at_corner = np.where(w == 0, 1.0, w), w == 0
        # At the corner itself, -1e6 stands for log(0), so that every kernel vanishes there.
        series = {(0, 0): np.where(at_corner, -1e6, np.log(w / (1 + bend * w)))}
        for i, j in _TERMS[1:]:
            n = i + j
            series[i, j] = (-1) ** (n - 1) / n * math.comb(n, i) * a**i * b**j * (w**-n - (bend / (1 + bend * w)) ** n)
        return [{term: part(value) for term, value in series.items()} for part in (np.real, np.imag)]
    chebyshev, (low_x, high_x, low_y, high_y) = np.polynomial.chebyshev, numbers[:4]
    terms, phi = np.reshape(numbers[4:], (math.isqrt(len(numbers) - 4), -1)), {}
    shares = (2 * x - low_x - high_x) / (high_x - low_x), (2 * y - low_y - high_y) / (high_y - low_y)
    for i, j in _TERMS:
        derived = chebyshev.chebder(chebyshev.chebder(terms, i, 2 / (high_x - low_x)), j, 2 / (high_y - low_y), 1)
        phi[i, j] = chebyshev.chebval2d(*shares, derived) / (math.factorial(i) * math.factorial(j))
    return [{(0, 0): x, (1, 0): 1.0}, {(0, 0): y, (0, 1): 1.0}, phi]


def _charted(points, family, weights):
    """Return the weighted sum of the derivatives of each of a family's kernels: (kernel, point)."""
    numbers, centers, widths = family
    # Form the Taylor series of the Gaussian's exponent.
    exponent = dict.fromkeys(_TERMS, 0.0)
    for k, series in enumerate(_chart(np.asarray(numbers), *points[:, SPACE].T)):
        series[0, 0] = series[0, 0] - centers[:, k, None]
        scaled = {term: value / widths[:, k, None] for term, value in series.items()}
        exponent = {term: exponent[term] - value / 2 for term, value in _times(scaled, scaled).items()}
    # Factor out the constant term, and exponentiate the rest by Horner's rule.
    kernel, series = np.exp(exponent.pop((0, 0))), {(0, 0): 1.0}
    for n in range(ORDER, 0, -1):
        series = {term: value / n + (term == (0, 0)) for term, value in _times(series, exponent).items()}
    total = np.zeros_like(kernel)
    for orders, weight in zip(DERIVATIVES, weights):
        i, j = (orders[axis] for axis in SPACE)
        if i + j == sum(orders):  # The kernels do not depend on time.
            total += weight * math.factorial(i) * math.factorial(j) * series[i, j]
    return total * kernel
'''

# Every Python export has this section.
STORED = '''
def patches(stored):
    """Return each patch's `centers`, `widths` and `families` as a dict. `stored` is `np.load` of a stored solution."""
    if "centers" not in stored:
        raise ValueError("this stored solution is too large to have a copy in plain kernels; use evaluate_stored")
    counts = stored["counts"] if "times" in stored else stored["counts"][:, 0]
    parts = (np.split(stored[name], np.cumsum(counts)[:-1]) for name in ("centers", "widths"))
    found = [{"centers": centers, "widths": widths, "families": []} for centers, widths in zip(*parts)]
    if "families" in stored:
        numbers, centers, widths = (stored[name] for name in ("charts", "family_centers", "family_widths"))
        for patch, terms, count in stored["families"]:
            size = 4 + terms**2 if terms else 7  # the count of numbers that `_chart` takes
            found[patch]["families"].append((numbers[:size], centers[:count], widths[:count]))
            numbers, centers, widths = numbers[size:], centers[count:], widths[count:]
    return found


def owners(points, stored, layout=0):
    """Return the index of each point's patch. For a time-dependent solution, it counts within the given layout."""
    first, count = 0, len(stored["boxes"])
    if "patches" in stored:
        first, count = stored["patches"][:layout].sum(), stored["patches"][layout]
    points, boxes = _arrays(points)[0], stored["boxes"][first:][:count]
    places = points[:, SPACE] if "times" in stored else points
    best, found = np.full(len(points), np.inf), np.zeros(len(points), int)
    sides = np.zeros((len(points) + len(boxes), 0), bool)
    if "witnesses" in stored:
        # Find the side of every curve and slit that each point is on, and the same for one point inside each patch.
        both = np.vstack([points, np.zeros((len(boxes), len(COORDINATES)))])
        both[len(points) :, SPACE] = stored["witnesses"][first:][:count]
        levels = [_known(each, both, stored) for each in CURVES]
        sides = np.hstack([*levels, stored["slits"][:, 0] + both[:, SPACE] @ stored["slits"][:, 1:].T]).real > 0
    # Choose the patch with the nearest box. Where boxes overlap, the sides of the curves decide.
    for k, box in enumerate(boxes):
        far = (np.maximum(box[:, 0] - places, places - box[:, 1]) / np.ptp(boxes, axis=(0, 2))).max(axis=1, initial=0)
        misfit = far + 1e-6 * (sides[: len(points)] != sides[len(points) + k]).sum(axis=1)
        found, best = np.where(misfit <= best, k, found), np.minimum(misfit, best)
    return found


def _known(routine, points, stored):
    """Return the values (point, function) that a routine gives in r, at the stored solution's parameters."""
    given = json.loads(stored["description"].tobytes())["problem"]["parameters"]
    values = {key: complex(*given[name]) if given[name][1] else given[name][0] for key, name in STORED_AS.items()}
    one = np.ones((1, len(COORDINATES)))  # Any kernel will do, because H is discarded.
    return routine(points, one, one, **values)[1].reshape(-1, len(points)).T


def _size(patch):
    """Return the number of kernels in a patch, including those of its families."""
    return len(patch["centers"]) + sum(len(centers) for _, centers, _ in patch["families"])


def evaluate_stored(points, stored):
    """Return the unknowns at points, like `evaluate`, from `np.load` of any stored solution of this problem."""
    points = _arrays(points)[0]
    if "centers" not in stored:
        return _evaluate_products(points, stored)
    if "times" in stored:
        return evaluate_march(points, stored)
    kernels, extras, corners = (stored[name] for name in ("coefficients", "extra_coefficients", "corners"))
    values, whose = np.zeros((len(points), len(UNKNOWNS)), np.result_type(kernels, extras)), owners(points, stored)
    for k, (patch, count) in enumerate(zip(patches(stored), stored["counts"][:, 1])):
        # Add up the patch's kernels, its corner functions and the singular functions, at the points that lie in it.
        own, size = whose == k, len(UNKNOWNS) * _size(patch)
        if own.any():
            values[own] = evaluate(points[own], coefficients=kernels[:size], **patch).reshape(own.sum(), -1)
            if count:
                unknowns = corners[:count, -1:] == np.arange(len(UNKNOWNS))
                values[own] += corner_values(points[own], corners[:count]) * extras[:count] @ unknowns
            for routine, coefficient in zip(SINGULAR, extras[count:]):
                values[own] += coefficient * _known(routine, points[own], stored)
        kernels, extras, corners = kernels[size:], extras[count + len(SINGULAR) :], corners[count:]
    return values[:, 0] if len(UNKNOWNS) == 1 else values
'''

# This section is added in 2D and 3D.
PRODUCTS = '''
def _segment_functions(x, stored, index):
    """Return the values (point, function) of one segment's functions, in a solution from the separable solver."""
    low, high, kappa, spacing, growth = stored["segments"][index]
    intervals, ghosts, layer_counts, ranks = stored["segment_counts"].T
    # The mapped coordinate is the integral of the density, scaled to run from 0 to 1.
    places, finest = stored["layers"][layer_counts[:index].sum() :][: layer_counts[index]].T
    x = np.append(x, [low, high])
    integral = (x - low) / spacing + np.arcsinh(growth * (x[:, None] - places) / finest).sum(axis=1) / growth
    mapped = (integral[:-2] - integral[-2]) / (integral[-1] - integral[-2])
    offsets = mapped[:, None] * intervals[index] - np.arange(-ghosts[index], intervals[index] + ghosts[index] + 1)
    sizes = (intervals + 1 + 2 * ghosts) * ranks
    transform = stored["transforms"][sizes[:index].sum() :][: sizes[index]].reshape(-1, ranks[index])
    return np.exp(-((offsets / kappa) ** 2) / 2) @ transform


def _sum_products(places, stored, patch_segments, coefficients):
    """Return the values (place, function) of functions with the coefficients (function, product) on some patches."""
    ranks, boxes = stored["segment_counts"][:, 3], stored["segments"][patch_segments, :2]
    values = np.zeros((len(places), len(coefficients)), coefficients.dtype)
    # Each place belongs to the nearest patch, and to the last of several.
    distances = [np.maximum(box[:, 0] - places, places - box[:, 1]).max(axis=1, initial=0) for box in boxes[::-1]]
    whose = len(boxes) - 1 - np.argmin(distances, axis=0)
    for k, segments in enumerate(patch_segments):
        tensor, coefficients = np.split(coefficients, [ranks[segments].prod()], axis=1)
        inside = np.flatnonzero(whose == k)
        for batch in np.split(inside, range(1000, len(inside), 1000)):
            # Sum over one axis after another, starting with the last.
            tables = [_segment_functions(x, stored, index) for x, index in zip(places[batch].T, segments)]
            sums = tensor.reshape(-1, *ranks[segments]) @ tables.pop().T
            while tables:
                sums = np.einsum("...fp,pf->...p", sums, tables.pop())
            values[batch] = sums.T
    return values


def _evaluate_products(points, stored):
    """Return the unknowns at points, from the arrays of the separable solver."""
    stored = dict(stored)  # An archive would be unpacked again at every access.
    flat, count = stored["product_coefficients"], len(UNKNOWNS)
    layouts = np.split(stored["patch_segments"], np.cumsum(stored["product_patches"])[:-1])
    if "times" not in stored:
        values = _sum_products(points, stored, layouts[0], flat.reshape(count, -1))
        return values[:, 0] if count == 1 else values
    values, times, terms = np.full((len(points), count), np.nan, flat.dtype), stored["times"], int(stored["terms"])
    moments = np.delete(points, SPACE, axis=1)[:, 0]
    for step, layout in enumerate(np.repeat(np.arange(len(layouts)), stored["steps"])):
        size = stored["segment_counts"][layouts[layout], 3].prod(axis=1).sum()
        series, flat = np.split(flat, [terms * count * size])
        fractions = (moments - times[step]) / (times[step + 1] - times[step])
        here = (fractions >= 0) & (fractions <= 1)
        if here.any():
            by_term = _sum_products(points[here][:, SPACE], stored, layouts[layout], series.reshape(-1, size))
            weights = np.polynomial.legendre.legvander(2 * fractions[here] - 1, terms - 1)
            values[here] = np.einsum("pl,plu->pu", weights, by_term.reshape(-1, terms, count))
    return values[:, 0] if count == 1 else values
'''

# This section is added for a time-dependent problem. `time` is filled in with the index of that coordinate.
TIME_DEPENDENT = '''
def evaluate_march(points, stored):
    """Return the unknowns at points, like `evaluate`, from `np.load` of a stored time-dependent solution.

    Within each time step, the kernels' coefficients are a Legendre series in time. The value is NaN at a time that the
    time integration did not reach.
    """
    if "centers" not in stored:
        return evaluate_stored(points, stored)
    points, time, kernels = _arrays(points)[0], {time}, patches(stored)
    times, flat = stored["times"], stored["coefficients"]
    values = np.full((len(points), len(UNKNOWNS)), np.nan, flat.dtype)
    # Along a periodic axis, each kernel is summed with its images, up to eight periods away on either side.
    turns = [np.arange(-8, 9) * period if period else [0.0] for period in stored["periods"]]
    images = np.insert(np.array(list(itertools.product(*turns))), time, 0.0, axis=1)
    # The stored kernels are in space alone. An infinite width makes them constant in time.
    for patch in kernels:
        patch["centers"] = np.insert(patch["centers"], time, 0.0, axis=1)
        patch["widths"] = np.insert(patch["widths"], time, np.inf, axis=1)
    for layout, steps in enumerate(stored["steps"]):
        count = stored["patches"][layout] if "patches" in stored else len(stored["boxes"])
        own, kernels, whose = kernels[:count], kernels[count:], owners(points, stored, layout)
        ends = np.cumsum([0, *map(_size, own)])
        shape = int(stored["terms"]), len(UNKNOWNS), ends[-1]
        for _ in range(steps):
            # The reference time `shares` runs from 0 to 1 within this step.
            series, shares = flat[: np.prod(shape)].reshape(shape), (points[:, time] - times[0]) / (times[1] - times[0])
            for k in np.unique(whose[(shares >= 0) & (shares <= 1)]):
                here = (shares >= 0) & (shares <= 1) & (whose == k)
                moved, parts = points[here] + images[:, None], series[:, :, ends[k] : ends[k + 1]]
                terms = [sum(evaluate(each, coefficients=part, **own[k]) for each in moved) for part in parts]
                weights = np.polynomial.legendre.legvander(2 * shares[here] - 1, len(series) - 1)
                values[here] = np.einsum("pl,lpu->pu", weights, np.reshape(terms, (len(series), here.sum(), -1)))
            times, flat = times[1:], flat[series.size :]
    return values[:, 0] if len(UNKNOWNS) == 1 else values
'''
