"""Holds the source text that a C export uses for 2D stored solutions: corner functions, and kernels in charts.

Nothing here runs in kapi_sym: `c.py` copies the text into the exported files. It is the counterpart of `CORNERS` and
`CHARTS` in `python_stored.py`, whose docstring defines the terms corner function, chart and family.
"""

from collections.abc import Sequence

from kapi_sym.arrays import Orders

# The fields {0} and {1} are filled in with the indices of the two spatial coordinates.
CORNERS = """
void corner_values(size_t m, const double *points, size_t count, const double *corners, double *values)
{{
    for (size_t i = 0; i < m; i++)
        for (size_t k = 0; k < count; k++) {{
            const double *c = corners + 10*k;  /* x, y, heading, scale, bend, power, mirror, logs, imaginary, unknown */
            const double complex w = (points[i*D + {0}] - c[0] + I*(points[i*D + {1}] - c[1]))*exp(-I*c[2])/c[3];
            const double complex l = log(w/(1.0 + w*c[4]));
            double complex value = exp(c[5]*l + c[6]*conj(l));
            for (int logs = 0; logs < (int)c[7]; logs++)
                value *= l;
            values[i*count + k] = fabs(w) < 1e-14 ? 0.0 : c[8] != 0.0 ? cimag(value) : creal(value);
        }}
}}
"""

# The next two texts go into the header.
CORNERS_DECLARATION = """\
/* Evaluate the corner functions of a stored solution. corners is (count, 10), and values is (m, count). */
void corner_values(size_t m, const double *points, size_t count, const double *corners, double *values);
"""

FAMILY_DECLARATION = """\
#ifndef KAPI_SYM_FAMILY
#define KAPI_SYM_FAMILY
/* A family is a set of n kernels in other coordinates, which are called a chart. The arrays are as in a stored
 * solution, and centers and widths are (n, 3). terms is 0 for a log-polar chart, and otherwise the number of Chebyshev
 * terms along each axis. Each function whose name ends in _charted takes some families. In its columns, their kernels
 * follow the plain ones. */
struct family { size_t terms, n; const double *chart, *centers, *widths; };
#endif
"""

# Charts exist only in 2D. Elsewhere these stubs replace `chart_source`, so that the rest of the C is the same.
NO_CHARTS = """\
struct family;
struct cursor { int unused; };
#define all_kernels(n, count, families) ((void)(count), (n))
#define next_charted(point, families, at, out) ((void)(families), (void)(at))
"""


def chart_source(derivatives: Sequence[Orders], space: Sequence[int]) -> str:
    """Return the C functions that evaluate the derivatives of kernels in charts.

    Each derivative is read from the kernel's truncated Taylor series in x and y. `derivatives` holds the orders along
    all coordinates, and `space` holds the indices of x and y among them.
    """
    x, y = space
    initializers = []
    for orders in derivatives:
        is_purely_spatial = orders[x] + orders[y] == sum(orders)
        initializers.append(f"{{{orders[x]}, {orders[y]}, {int(is_purely_spatial)}}}")
    terms = ", ".join(initializers)
    return f"""\
/* Entry [i][j] of a series is the Taylor coefficient of x**i y**j. Total orders up to T - 2 are needed. */
enum {{ T = {max(map(sum, derivatives)) + 2} }};
typedef double series[T][T];
/* A cursor holds the next kernel to evaluate, and the series of its family's chart at the current point. */
struct cursor {{ size_t family, kernel; series chart[3]; }};

/* Return the number of kernels: n plain ones, and those of count families. */
static size_t all_kernels(size_t n, size_t count, const struct family *families)
{{
    for (size_t k = 0; k < count; k++)
        n += families[k].n;
    return n;
}}

/* Advance the three-term recurrence of the Chebyshev polynomials on the interval ends by one degree. now and before
 * hold the Taylor coefficients, about the point at, of the polynomials of this degree and of the one below. */
static void next_degree(size_t degree, double at, const double *ends, double before[T], double now[T])
{{
    const double rate = 2.0/(ends[1] - ends[0]), share = (at - ends[0])*rate - 1.0, twice = degree ? 2.0 : 1.0;
    for (int i = T - 1; i >= 0; i--) {{
        const double next = twice*(share*now[i] + (i ? rate*now[i - 1] : 0.0)) - before[i];
        before[i] = now[i];
        now[i] = next;
    }}
}}

/* Compute the Taylor series of a chart's coordinates about (x, y): (log r, angle), or else (x, y, phi). */
static void expand(const struct family *family, double x, double y, series out[3])
{{
    const double *c = family->chart;
    for (int k = 0; k < 3*T*T; k++)
        out[k/(T*T)][k/T % T][k % T] = 0.0;
    if (!family->terms) {{
        const double complex a = c[2] + I*c[3], b = c[4] + I*c[5], w = a*(x - c[0]) + b*(y - c[1]);
        double complex near = 1.0, far = 1.0;
        out[0][0][0] = w == 0.0 ? -1e6 : creal(log(w/(1.0 + c[6]*w)));
        out[1][0][0] = carg(w/(1.0 + c[6]*w));
        for (int n = 1; n < T - 1 && w != 0.0; n++) {{
            near *= -a/w;
            far *= -a*c[6]/(1.0 + c[6]*w);
            double complex term = (far - near)/n;
            for (int j = 0; j <= n; term *= b/a*(n - j)/(j + 1), j++) {{
                out[0][n - j][j] = creal(term);
                out[1][n - j][j] = cimag(term);
            }}
        }}
        return;
    }}
    out[0][0][0] = x;
    out[1][0][0] = y;
    out[0][1][0] = out[1][0][1] = 1.0;
    double before_x[T] = {{0.0}}, along_x[T] = {{1.0}};
    for (size_t p = 0; p < family->terms; next_degree(p++, x, c, before_x, along_x)) {{
        double before_y[T] = {{0.0}}, along_y[T] = {{1.0}};
        for (size_t q = 0; q < family->terms; next_degree(q++, y, c + 2, before_y, along_y))
            for (int k = 0; k < T*T; k++)
                out[2][k/T][k % T] += c[4 + p*family->terms + q]*along_x[k/T]*along_y[k % T];
    }}
}}

/* Add weight*a*b to sum, for truncated Taylor series. */
static void add_product(double weight, series a, series b, series sum)
{{
    for (int i = 0; i < T - 1; i++)
        for (int j = 0; i + j < T - 1; j++)
            for (int p = 0; p <= i; p++)
                for (int q = 0; q <= j; q++)
                    sum[i][j] += weight*a[p][q]*b[i - p][j - q];
}}

/* Write each derivative of the cursor's kernel at one point into out, and advance the cursor to the next kernel. */
static void next_charted(const double *point, const struct family *families, struct cursor *at, double *out)
{{
    static const int terms[DERIVATIVES][3] = {{{terms}}};  /* order in x, order in y, and 0 if time has an order */
    const struct family *family = families + at->family;
    const double *center = family->centers + 3*at->kernel, *width = family->widths + 3*at->kernel;
    if (!at->kernel)
        expand(family, point[{x}], point[{y}], at->chart);
    series exponent = {{{{0.0}}}}, sums[2] = {{{{{{1.0}}}}, {{{{0.0}}}}}};
    for (int k = 0; k < 3; k++) {{
        const double value = at->chart[k][0][0];
        at->chart[k][0][0] -= center[k];
        add_product(-0.5/(width[k]*width[k]), at->chart[k], at->chart[k], exponent);
        at->chart[k][0][0] = value;
    }}
    /* Factor out the constant term of the exponent, and exponentiate the rest by Horner's rule. */
    const double kernel = exp(exponent[0][0]);
    exponent[0][0] = 0.0;
    int last = 0;
    for (int n = T - 2; n > 0; n--, last = !last) {{
        for (int k = 0; k < T*T; k++)
            sums[!last][k/T][k % T] = k == 0;
        add_product(1.0/n, sums[last], exponent, sums[!last]);
    }}
    for (int k = 0; k < DERIVATIVES; k++) {{
        const int i = terms[k][0], j = terms[k][1];
        out[k] = terms[k][2]*tgamma(i + 1.0)*tgamma(j + 1.0)*sums[last][i][j]*kernel;
    }}
    if (++at->kernel == family->n) {{
        at->family++;
        at->kernel = 0;
    }}
}}
"""
