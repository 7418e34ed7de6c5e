"""Random problems on curved cells whose answers are known, for `error_bars.py`.

They are made like those of `known_values.py`. The geometry's degree is often too low for the
element's, so that its error leads, or takes over from a faster one.
"""

from itertools import product
from math import comb, factorial

import numpy as np
import ufl
from known_values import (
    Problem,
    disc_eigenvalue,
    exact,
    laplacian,
    pick,
    plate_on_circles,
    probes,
    round_plate,
    solved_wave,
    spectrum,
)
from meshes import annulus, from_arrays

import basix_hm

# The triples of m, the element's degree and the geometry's to draw from.
PLATES = [(2, 2, 2), (2, 3, 3), (2, 4, 2), (2, 4, 4), (2, 6, 3), (2, 6, 6)]
ELEMENTS = [*PLATES, (1, 3, 2), (3, 5, 2), (3, 5, 4)]


def curved(name, element, straight, snap, quantity, values, follows=True):
    """The problem on the curved cells of a straight mesh."""
    first, name = basix_hm.curved_mesh(straight, snap, element[2]), f"{name}, q={element[2]}"
    options = {"snap": snap} if follows else {}
    return Problem(name, element[:2], first, quantity, exact(values), options)


def random_circles(rng):
    """The radius of a disc's hole, the conditions on its circles, its mesh and its snap."""
    hole, kinds = pick(rng, [0, rng.uniform(0.25, 0.5)]), ["clamped", "simply_supported", "free"]
    conditions = [pick(rng, kinds[:2]), pick(rng, kinds)][: 1 + bool(hole)]
    return hole, conditions, *annulus(hole, rng.uniform(2, 3))


def circular_plate(rng):
    """A disc or a ring under load 1: three values."""
    element, (hole, conditions, straight, snap) = pick(rng, PLATES), random_circles(rng)
    points = probes(rng, straight)
    quantity = plate_on_circles(element[1], hole, conditions, points)
    values = round_plate(hole, conditions, np.linalg.norm(points, axis=1))
    return curved(", ".join(conditions), element, straight, snap, quantity, values)


def forces_on_the_rim(rng):
    """The same plates: the Laplacian and its radial derivative at a point of a circle."""
    element, (hole, conditions, straight, snap) = pick(rng, PLATES[2:]), random_circles(rng)
    radius, angle = pick(rng, [1, hole or 1]), pick(rng, [0, rng.uniform(0, 2 * np.pi)])
    radial = np.array([np.cos(angle), np.sin(angle)])

    def read(uh, point):
        xx, yy, xxx, xyy, xxy, yyy = (
            basix_hm.evaluate(uh, point, alpha, recover=True)[0]
            for alpha in [(2, 0), (0, 2), (3, 0), (1, 2), (2, 1), (0, 3)]
        )
        return [xx + yy, radial @ [xxx + xyy, xxy + yyy]]

    quantity = plate_on_circles(element[1], hole, conditions, radius * radial, read)
    values = [round_plate(hole, conditions, [radius], row)[0] for row in (4, 3)]
    return curved(", ".join(conditions), element, straight, snap, quantity, values)


def under_load(m, degree, points):
    """The values at some points of a clamped domain under load 1."""

    def quantity(domain):
        V, v, a = laplacian(domain, m, degree)
        uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V)]).solve()
        return basix_hm.evaluate(uh, points)

    return quantity


def ellipse(rng):
    """A clamped ellipse under load 1: three values. Or the disc's first eigenvalue."""
    m, degree, _ = element = pick(rng, ELEMENTS)
    straight, to_circle = annulus(0, rng.uniform(1.5, 3))
    if m < 3 and rng.integers(3) == 0:
        quantity, values = spectrum((m, degree), 1), [disc_eigenvalue(m)]
        return curved("eigenvalue", element, straight, to_circle, quantity, values)
    axes = np.array([a := rng.uniform(1, 2.5), 1, 1])
    straight.geometry.x[:] *= axes

    def snap(x):
        return axes[:, None] * to_circle(x / axes[:, None])

    points = probes(rng, straight)
    terms = (comb(m, j) ** 2 * factorial(2 * j) * factorial(2 * m - 2 * j) for j in range(m + 1))
    load = sum(term / a ** (2 * j) for j, term in enumerate(terms))
    values = (1 - ((points / axes[:2]) ** 2).sum(axis=1)) ** m / load
    return curved(f"axis {a:.2f}", element, straight, snap, under_load(m, degree, points), values)


def wavy_shape(rng):
    """u = sin(k . x + 0.3) with its own data, on a wall that turns both ways; often as given."""
    m, degree, _ = element = pick(rng, ELEMENTS)
    straight, to_circle = annulus(0, rng.uniform(2.5, 3.5))
    height, lobes, follows = rng.uniform(0.1, 0.2), rng.integers(3, 5), bool(rng.integers(2))

    def stretch(x):
        return 1 + height * (x**2).sum(axis=0) * np.cos(lobes * np.arctan2(x[1], x[0]))

    def snap(x):
        return to_circle(x) * stretch(to_circle(x))

    straight.geometry.x[:] *= stretch(straight.geometry.x.T)[:, None]
    vector, points = rng.uniform(1, 4, 2) * rng.choice([-1, 1], 2), probes(rng, straight)
    quantity = solved_wave(m, degree, vector, points)
    name, values = "snapped" if follows else "as given", np.sin(points @ vector + 0.3)
    return curved(name, element, straight, snap, quantity, values, follows)


def ball(rng):
    """The clamped unit ball under load 1: two values."""
    m, degree, _ = element = pick(rng, [(1, 2, 2), (1, 3, 3), (2, 3, 2), (2, 3, 3)])
    octants = np.array([(6, *corners) for corners in product((0, 3), (1, 4), (2, 5))])
    straight = from_arrays(np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]), octants)
    points = np.array([(0, 0, 0), rng.uniform(-0.3, 0.3, 3)])
    values = (1 - (points**2).sum(axis=1)) ** m / factorial(2 * m + 1)

    def snap(x):
        return x / np.linalg.norm(x, axis=0)

    return curved("octants", element, straight, snap, under_load(m, degree, points), values)


KINDS = [circular_plate, forces_on_the_rim, ellipse, wavy_shape] * 5 + [ball]
