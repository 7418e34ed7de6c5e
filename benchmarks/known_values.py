"""Random problems whose answers are known, for `error_bars.py`.

Each kind is a function of a random generator that returns a `Problem`. No reference comes from
`basix_hm`: they are exact solutions, series, published values, or solves by `spectral.py`.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import annulus, polygon, start
from scipy import interpolate, optimize, special
from spectral import Box

import basix_hm

# By dimension, the pairs of m and the degree to draw from.
ELEMENTS = {
    1: [(1, 1), (1, 2), (2, 2), (2, 4), (3, 3)],
    2: [(1, 1), (1, 3), (2, 2), (2, 3), (2, 4), (2, 5), (3, 3), (3, 5), (3, 6), (4, 4), (4, 6)],
    3: [(1, 2), (2, 2), (2, 3)],
}
PLATES = [(2, 2), (2, 3), (2, 4), (2, 5)]
POISSON_RATIO = 0.3


class Problem(NamedTuple):
    """The arguments of `extrapolate`, and a function that gives the answer and its own error."""

    name: str
    element: tuple[int, int]
    mesh: mesh.Mesh
    quantity: Callable
    reference: Callable
    options: dict = {}


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def box_mesh(rng, n, sides=None):
    shapes = ["box", "irregular"] + ["crossed", "gmsh"] * (n == 2)
    size = int(rng.integers(*{1: (2, 8), 2: (2, 5), 3: (2, 3)}[n]))
    domain = start(pick(rng, shapes), n, size, rng.integers(1000))
    domain.geometry.x[:, :n] *= sides or 1
    return domain


def probes(rng, domain):
    """Three points: a vertex of the second mesh, a point just off it, and a point anywhere."""
    n = domain.topology.dim
    cells = domain.geometry.x[domain.geometry.dofmaps[0], :n]
    domain.topology.create_connectivity(n - 1, n)
    rim = mesh.compute_midpoints(domain, n - 1, mesh.exterior_facet_indices(domain.topology))
    middles = (cells[:, :, None] + cells[:, None])[:, *np.triu_indices(n + 1, 1)] / 2
    depth = np.linalg.norm(middles[:, :, None] - rim[:, :n], axis=3).min(axis=2)
    # Values next to the boundary are nearly zero.
    (i, edge), (j, _) = (pick(rng, np.argwhere(depth > 0.75 * depth.max())) for _ in range(2))
    vertex, inside = middles[i, edge], rng.dirichlet(np.ones(n + 1), 2)
    near = vertex + 10 ** rng.uniform(-2, -0.7) * (inside[0] @ cells[i] - vertex)
    return np.array([vertex, near, inside[1] @ cells[j]])


def laplacian(domain, m, degree=None):
    """The space, its test function and the form."""
    V = fem.functionspace(domain, basix_hm.element(domain.basix_cell(), m, degree=degree))
    v = ufl.TestFunction(V)
    return V, v, basix_hm.inner_grad(ufl.TrialFunction(V), v, m) * ufl.dx


def constant(domain, value):
    """Numbers that cost no new compilation."""
    return fem.Constant(domain, np.array(value, float))


def supports(V, m, sides, fixed):
    """The conditions that `fixed` stands for in `Box`."""
    bcs = []
    for (axis, end), count in np.ndenumerate(fixed):
        if count:
            facets = mesh.locate_entities_boundary(
                V.mesh, len(sides) - 1, lambda x, i=axis, end=end: np.isclose(x[i], end * sides[i])
            )
            condition = basix_hm.clamped if count == m else basix_hm.simply_supported
            bcs.append(condition(V, facets=facets))
    return bcs


def random_box(rng, n, m):
    """The sides, the conditions as for `Box`, and a mesh."""
    sides, fixed = (pick(rng, [1, 1, 1.5, 2]), 1, 1)[:n], [(m, m)] * n
    if n == m == 2:
        fixed = [pick(rng, [(2, 2), (1, 1), (2, 1)]), pick(rng, [(2, 2), (1, 1), (0, 0), (2, 0)])]
    return sides, fixed, box_mesh(rng, n, sides)


def spectral(answer, m, sides, fixed):
    """The reference from `answer(box)`. Its error is taken from a solve with fewer terms."""

    def reference():
        fine, coarse = (answer(Box(m, sides, fixed, share)) for share in (1, 0.7))
        return fine, abs(fine - coarse)

    return reference


def exact(values):
    return lambda: (np.array(values), 0)


def uniform_load(rng):
    """Load 1 on a box: three values and the integral."""
    n = pick(rng, [2, 2, 2, 2, 2, 3])
    m, degree = pick(rng, ELEMENTS[n])
    sides, fixed, first = random_box(rng, n, m)
    points = probes(rng, first)

    def quantity(domain):
        V, v, a = laplacian(domain, m, degree)
        uh = basix_hm.LinearProblem(a, v * ufl.dx, supports(V, m, sides, fixed)).solve()
        integral = domain.comm.allreduce(fem.assemble_scalar(fem.form(uh * ufl.dx)), MPI.SUM)
        return [*basix_hm.evaluate(uh, points), integral]

    def answer(box):
        return np.array([*map(box.at, points), box.integral()]) @ box.solve(box.integral())

    return Problem(f"{fixed}", (m, degree), first, quantity, spectral(answer, m, sides, fixed))


def moments(rng):
    """A plate's curvatures at three points, and above the lowest degree their derivatives."""
    _, degree = pick(rng, PLATES)
    sides, fixed, first = random_box(rng, 2, 2)
    points = probes(rng, first)
    alpha = pick(rng, [(2, 0), (0, 2)] + [(3, 0)] * (degree > 3))
    recover = sum(alpha) > 2 or bool(rng.integers(2))

    def quantity(domain):
        V, v, a = laplacian(domain, 2, degree)
        uh = basix_hm.LinearProblem(a, v * ufl.dx, supports(V, 2, sides, fixed)).solve()
        return basix_hm.evaluate(uh, points, alpha, recover=recover)

    def answer(box):
        return np.array([box.at(x, alpha) for x in points]) @ box.solve(box.integral())

    name = f"{fixed}, {alpha}" + ", recovered" * recover
    return Problem(name, (2, degree), first, quantity, spectral(answer, 2, sides, fixed))


def solved_wave(m, degree, vector, points):
    """The quantity whose limit is sin(vector . x + 0.3) at the points."""

    def quantity(domain):
        V, v, a = laplacian(domain, m, degree)
        k = constant(domain, vector)
        u = ufl.sin(ufl.dot(k, ufl.SpatialCoordinate(domain)) + 0.3)
        L = ufl.dot(k, k) ** m * u * v * ufl.dx
        uh = basix_hm.LinearProblem(a, L, [basix_hm.clamped(V, u)]).solve()
        return basix_hm.evaluate(uh, points)

    return quantity


def wave(rng):
    """u = sin(k . x + 0.3) with its own boundary data: three values."""
    n = pick(rng, [1, 1, 2, 2, 2, 3])
    (m, degree), first = pick(rng, ELEMENTS[n]), box_mesh(rng, n)
    vector, points = rng.uniform(2, 12 / n + 1, n) * rng.choice([-1, 1], n), probes(rng, first)
    quantity = solved_wave(m, degree, vector, points)
    return Problem("", (m, degree), first, quantity, exact(np.sin(points @ vector + 0.3)))


def spectrum(element, count, conditions=lambda V: [basix_hm.clamped(V)], order=0):
    """The first eigenvalues against the form of an order: 0 for vibration, 1 for buckling."""

    def quantity(domain):
        V, v, a = laplacian(domain, *element)
        b = basix_hm.inner_grad(ufl.TrialFunction(V), v, order) * ufl.dx
        return basix_hm.EigenProblem(a, b, conditions(V), count=count, solver="direct").solve()[0]

    return quantity


def eigenvalues(rng):
    """The first three on a box."""
    m, degree = pick(rng, ELEMENTS[2][:-2])
    sides, fixed, first = random_box(rng, 2, m)
    order = int(m == 2 and rng.integers(2))
    quantity = spectrum((m, degree), 3, lambda V: supports(V, m, sides, fixed), order)
    reference = spectral(lambda box: box.eigenvalues(3, order), m, sides, fixed)
    return Problem(f"{fixed}" + ", buckling" * order, (m, degree), first, quantity, reference)


def influence(source, point):
    """The simply supported unit plate's deflection under a unit force, by Levy's series."""
    k, images = np.pi * np.arange(1, 100_000), 2 * np.arange(-8, 9)[:, None]

    def strip(distance):
        return ((1 + k * abs(distance)) * np.exp(-k * abs(distance))).sum(axis=0) / (2 * k**3)

    along = strip(point[1] - source[1] + images) - strip(point[1] + source[1] + images)
    return along @ (np.sin(k * point[0]) * np.sin(k * source[0]))


def point_force(rng):
    """That plate under a point load: the deflection there and at three other points."""
    (_, degree), first, graded = pick(rng, PLATES), box_mesh(rng, 2), rng.integers(2)
    source = pick(rng, probes(rng, first))
    points = [source, *probes(rng, first)]

    def quantity(domain):
        V, _, a = laplacian(domain, 2, degree)
        load, bcs = basix_hm.point_load(V, source, 1), [basix_hm.simply_supported(V)]
        return basix_hm.evaluate(basix_hm.LinearProblem(a, None, bcs, load=load).solve(), points)

    def reference():
        return np.array([influence(source, x) for x in points]), 1e-12

    return Problem(
        "", (2, degree), first, quantity, reference, {"grade": [source]} if graded else {}
    )


def corner_solution(domain, power, waves=None, angle=1.5 * np.pi):
    """r^power sin(waves theta) for theta from 0 to `angle`. By default it is harmonic."""
    x, y = ufl.SpatialCoordinate(domain)
    # Measured from the bisector, so that the branch cut lies outside.
    c, s = ufl.cos(angle / 2), ufl.sin(angle / 2)
    theta = angle / 2 + ufl.atan2(c * y - s * x, c * x + s * y)
    return (x**2 + y**2) ** (power / 2) * ufl.sin((power if waves is None else waves) * theta)


def wedge(rng, element, degrees, power, waves, is_hinged):
    """`corner_solution` in a wedge: three values, and a slope near the tip."""
    (m, degree), angle, graded = element, np.radians(degrees), bool(rng.integers(2))
    rim = np.linspace(0, angle, int(degrees // 91) + 2)
    first = polygon([(0, 0), *zip(np.cos(rim), np.sin(rim), strict=True)], rng.uniform(1, 2.5))
    near = 10 ** rng.uniform(-1.7, -0.7) * np.exp(1j * angle * rng.uniform(0.1, 0.9))
    points = np.array([*probes(rng, first), (near.real, near.imag)])

    def quantity(domain):
        V, _, a = laplacian(domain, m, degree)
        u = corner_solution(domain, *(constant(domain, c) for c in (power, waves, angle)))
        bcs = [basix_hm.clamped(V, u)]
        if is_hinged:
            facets = mesh.exterior_facet_indices(domain.topology)
            z = mesh.compute_midpoints(domain, 1, facets) @ [1, 1j, 0]
            at_tip = np.minimum(abs(z - abs(z)), abs(z - abs(z) * np.exp(1j * angle))) < 1e-12
            bcs = [
                basix_hm.simply_supported(V, facets=facets[at_tip]),
                basix_hm.clamped(V, u, facets=facets[~at_tip]),
            ]
        uh = basix_hm.LinearProblem(a, None, bcs).solve()
        return [*basix_hm.evaluate(uh, points[:3]), *basix_hm.evaluate(uh, points[3], (1, 0))]

    z = points @ [1, 1j]
    r, theta = abs(z), np.angle(z) % (2 * np.pi)
    values = r**power * np.sin(waves * theta)
    slopes = power * values * np.cos(theta) - waves * r**power * np.cos(waves * theta) * np.sin(
        theta
    )
    reference = exact([*values[:3], slopes[3] / r[3]])
    return Problem(f"{degrees} degrees", element, first, quantity, reference, {"grade": graded})


def reentrant_corner(rng):
    """A singular solution at a clamped corner, or the first eigenvalue of the L-shape."""
    m, degree = pick(rng, ELEMENTS[2][:-2])
    if m < 3 and rng.integers(3) == 0:
        first = start(pick(rng, ["corner", "gmsh corner"]), 2, int(rng.integers(1, 3)))
        known = [(9.6397238440, 1e-10), (418.97529, 1e-5)][m - 1]
        quantity, options = spectrum((m, degree), 1), {"grade": bool(rng.integers(2))}
        return Problem("eigenvalue", (m, degree), first, quantity, lambda: known, options)
    degrees = int(rng.integers(210, 340))
    power = m - 1 + 180 / degrees
    return wedge(rng, (m, degree), degrees, power, power, is_hinged=False)


def supported_corner(rng):
    """The leading singular solution at a simply supported obtuse or re-entrant corner."""
    degrees = pick(rng, [110, 120, 135, 150, 160, 170, 170, 175, 190, 210, 240])
    waves = 180 / degrees
    return wedge(rng, pick(rng, PLATES), degrees, 1 + abs(waves - 1), waves, is_hinged=True)


def jump(rng):
    """A clamped beam or strip whose stiffness or load jumps, mostly inside cells: three values."""
    n = pick(rng, [1, 2, 2])
    m, degree = pick(rng, [e for e in ELEMENTS[n] if e[0] < 3])
    size, is_stiffness = int(rng.integers(2, 6)), bool(rng.integers(2))
    first, line = start("box", n, size), rng.integers(1, size) / size
    place = pick(rng, [line, line + rng.uniform(-0.02, 0.02), rng.uniform(0.2, 0.8)])
    step = np.array([1, rng.uniform(2, 10)])
    stiffness, load = (step, np.ones(2)) if is_stiffness else (np.ones(2), step)
    points = probes(rng, first)

    def quantity(domain):
        V, v, a = laplacian(domain, m, degree)
        is_left = ufl.SpatialCoordinate(domain)[0] < constant(domain, place)
        c, L = ufl.conditional(is_left, 1, constant(domain, step[1])), v * ufl.dx
        if is_stiffness:
            a = c * basix_hm.inner_grad(ufl.TrialFunction(V), v, m) * ufl.dx
        else:
            L = c * v * ufl.dx
        uh = basix_hm.LinearProblem(a, L, supports(V, m, (1,) * n, [(m, m)])).solve()
        return basix_hm.evaluate(uh, points)

    def deflection(density, integrals):
        moment = interpolate.PPoly([density], [0, place, 1]).antiderivative(integrals)
        return interpolate.PPoly(moment.c / stiffness, moment.x).antiderivative(m)

    # These are clamped at 0. The combination is clamped at 1 too.
    loaded, free = deflection((-1) ** m * load, m), [deflection([1, 1], k) for k in range(m)]
    weights = np.linalg.solve(
        [[u(1, k) for u in free] for k in range(m)], [loaded(1, k) for k in range(m)]
    )
    values = loaded(points[:, 0]) - weights @ [u(points[:, 0]) for u in free]
    name = f"{'stiffness' if is_stiffness else 'load'} at {place:.3f}"
    return Problem(name, (m, degree), first, quantity, exact(values))


def round_plate(hole, conditions, radii, row=0):
    """The deflection of a disc or a ring under load 1. `conditions` names those on its circles.

    Rows 1 to 4 give the slope, the moment, the shear and the Laplacian instead.
    """

    def terms(r):
        """Of r^4 / 64, 1, r^2, log r and r^2 log r: those rows."""
        log = np.log(r)
        u = np.array([r**4 / 64, 1, r**2, log, r**2 * log])
        slope = np.array([r**3 / 16, 0, 2 * r, 1 / r, 2 * r * log + r])
        curvature = np.array([3 * r**2 / 16, 0, 2, -1 / r**2, 2 * log + 3])
        rows = u, slope, curvature + POISSON_RATIO * slope / r, [r / 2, 0, 0, 0, 4 / r]
        return np.array([*rows, curvature + slope / r])[:, : 5 if hole else 3]

    vanish = {"clamped": [0, 1], "simply_supported": [0, 2], "free": [2, 3]}
    rows = np.vstack([terms(r)[vanish[c]] for r, c in zip((1, hole), conditions, strict=False)])
    weights = [1, *np.linalg.solve(rows[:, 1:], -rows[:, 0])]
    return [terms(r)[row] @ weights for r in radii]


def plate_on_circles(degree, hole, conditions, points, read=basix_hm.evaluate):
    """The quantity whose limit `round_plate` gives."""

    def quantity(domain):
        V, v, a = laplacian(domain, 2, degree)
        laplacians = ufl.div(ufl.grad(ufl.TrialFunction(V))) * ufl.div(ufl.grad(v)) * ufl.dx
        a = (1 - POISSON_RATIO) * a + POISSON_RATIO * laplacians
        domain.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(domain.topology)
        outer = np.linalg.norm(mesh.compute_midpoints(domain, 1, facets), axis=1) > (1 + hole) / 2
        bcs = [
            getattr(basix_hm, name)(V, facets=facets[side])
            for name, side in zip(conditions, (outer, ~outer), strict=False)
            if name != "free"
        ]
        return read(basix_hm.LinearProblem(a, v * ufl.dx, bcs).solve(), points)

    return quantity


def curved_plate(rng):
    """A disc or a ring under load 1: three values."""
    (_, degree), hole = pick(rng, PLATES), pick(rng, [0, rng.uniform(0.25, 0.5)])
    first, snap = annulus(hole, rng.uniform(2, 3.5))
    kinds, points = ["clamped", "simply_supported", "free"], probes(rng, first)
    conditions = [pick(rng, kinds[:2]), pick(rng, kinds)][: 1 + bool(hole)]
    quantity = plate_on_circles(degree, hole, conditions, points)
    reference = exact(round_plate(hole, conditions, np.linalg.norm(points, axis=1)))
    return Problem(", ".join(conditions), (2, degree), first, quantity, reference, {"snap": snap})


def disc_eigenvalue(m):
    """The first of the clamped unit disc, for m = 1 or 2."""

    def plate_equation(k):
        return special.j0(k) * special.i1(k) + special.j1(k) * special.i0(k)

    return optimize.brentq([special.j0, plate_equation][m - 1], 2, 4, xtol=1e-15) ** (2 * m)


def clamped_disc(rng):
    """For any m, three values under load 1; or for m < 3 the first eigenvalue."""
    m, degree = pick(rng, ELEMENTS[2][:-2])
    first, snap = annulus(0, rng.uniform(1.5, 3))
    points = probes(rng, first)

    def quantity(domain):
        V, v, a = laplacian(domain, m, degree)
        uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V)]).solve()
        return basix_hm.evaluate(uh, points)

    name, values = "load", ((1 - (points**2).sum(axis=1)) / 4) ** m / factorial(m) ** 2
    if m < 3 and rng.integers(2):
        name, quantity, values = "eigenvalue", spectrum((m, degree), 1), [disc_eigenvalue(m)]
    return Problem(name, (m, degree), first, quantity, exact(values), {"snap": snap})


def two_spans(rng):
    """The unit plate on a wall along x = place, simply supported, under the load sin(pi y).

    The moment and the signed shear just beside the wall, and the wall's reaction.
    """
    (_, degree), size = pick(rng, PLATES), int(rng.integers(2, 6))
    first, place = start(pick(rng, ["box", "crossed"]), 2, size), rng.integers(1, size) / size
    is_right, y = int(rng.integers(2)), pick(rng, [0.5, rng.uniform(0.25, 0.75)])
    point = (place + (2 * is_right - 1) * 1e-5, y)

    def quantity(domain):
        V, v, a = laplacian(domain, 2, degree)
        facets = mesh.locate_entities(domain, 1, lambda x: abs(x[0] - place) < 1e-9)
        wall = basix_hm.simply_supported(V, facets=facets)
        L = ufl.sin(np.pi * ufl.SpatialCoordinate(domain)[1]) * v * ufl.dx
        solver = basix_hm.LinearProblem(a, L, [basix_hm.simply_supported(V), wall])
        uh = solver.solve()
        derivatives = [basix_hm.evaluate(uh, point, (k, 0), recover=True)[0] for k in (2, 3)]
        return [*derivatives, solver.reaction(wall)]

    def terms(x, k, span):
        """Derivative k of exp(+-pi x) and x exp(+-pi x), in the columns of one span."""
        s = np.array([np.pi, -np.pi])
        both = np.append(s**k, s**k * x + k * s ** (k - 1)) * np.tile(np.exp(s * x), 2)
        return np.kron(np.eye(2)[span], both)

    # Levy's form: u = (1 / pi^4 + terms) sin(pi y).
    zeros = [terms(x, 0, span) for x, span in [(0, 0), (place, 0), (place, 1), (1, 1)]]
    jumps = [terms(place, k, 1) - terms(place, k, 0) for k in (1, 2, 3)]
    rows = [*zeros, terms(0, 2, 0), terms(1, 2, 1), *jumps[:2]]
    weights = np.linalg.solve(rows, [-(np.pi**-4)] * 4 + [0] * 4)
    values = [terms(point[0], k, is_right) @ weights * np.sin(np.pi * y) for k in (2, 3)]
    reference = exact([*values, -2 / np.pi * jumps[2] @ weights])
    return Problem(f"wall at {place:.2f}", (2, degree), first, quantity, reference)


KINDS = [uniform_load, wave, eigenvalues, moments, point_force, jump, two_spans]
KINDS += [reentrant_corner, supported_corner, curved_plate, clamped_disc]
