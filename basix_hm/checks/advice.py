"""What the warnings about forms and cells say: the cause, and then the remedy."""

from basix_hm.elements import max_degree
from basix_hm.reference.key import ElementKey

PENALISED_BOUNDARY = (
    "By default interior_penalty imposes zero on the whole boundary, but the boundary conditions "
    "do not. Give it the supported part of the boundary as ds=, and the data there as g=."
)


def _remedies(key: ElementKey, degree: int, others: str) -> str:
    """A degree that cures the fault, if there is such an element, and then the other remedies."""
    if key.subdegree < degree <= max_degree(key.m, key.n):
        return (
            f"The simplest remedy is a higher degree: basix_hm.element(cell, {key.m}, "
            f"degree={degree}). Otherwise, {others}"
        )
    return others[0].upper() + others[1:]


def stretched(key: ElementKey) -> str:
    """For cells that are too long."""
    return (
        "The cells are stretched, and their long side is too long for this solution: the error may "
        "be tens of per cent or more. "
    ) + _remedies(key, 2 * key.m, "use cells whose sides are about equal, or shorter cells.")


def above_degree(is_zero: bool) -> str:
    """For derivatives above the element's degree."""
    return (
        f"This expression {'is zero' if is_zero else 'does not converge'}, since it takes "
        "derivatives above the degree of the Li-Wu element. So it does not approximate the shear "
        "force, or any other such derivative of the solution. Use an element whose degree= is at "
        "least the order of the derivatives. Otherwise, use basix_hm.recover(uh, k) or "
        "basix_hm.evaluate(uh, points, derivative, recover=True)."
    )


def uncontrolled(m: int, has_facet_terms: bool) -> str:
    """For terms of order m that vanish on too many functions."""
    message = (
        f"The form does not control all derivatives of order m={m}, as the Li-Wu element needs: "
        "its terms of that order vanish on too many functions, like div(grad(u))*div(grad(v)), "
        f"or their quadrature is too coarse. Write basix_hm.inner_grad(u, v, {m})*dx for them. "
        "This gives the same solution if the edges are clamped, and for m=2 also if they are "
        "straight and simply supported with u = 0. Other data or edges need "
        "basix_hm.wall_terms as well."
    )
    drop = (
        " Drop the facet terms (dS) of an interior penalty method: the element needs none. To "
        "prescribe only u = 0, use basix_hm.simply_supported, because a condition on all DOFs of a "
        "facet also fixes the slope."
    )
    return message + drop * has_facet_terms


def anisotropic(key: ElementKey) -> str:
    """For terms of order m that nearly do so."""
    others = "refine the mesh, or give basix_hm.inner_grad a larger share of the form."
    return (
        f"The form controls some derivatives of order m={key.m} far more weakly than others, "
        "and on this mesh the solution has large jumps between cells: the error may be tens of "
        "per cent or more. "
    ) + _remedies(key, key.m + 2, others)


def excess(order: int, m: int) -> str:
    """For terms of an order above m."""
    return (
        f"The form has derivatives of order {order} on both u and v, but the element is "
        f"of order m={m}, and not continuous enough for them. Use basix_hm.element(cell, {order})."
    )


def dominant(k: int, j: int, key: ElementKey, has_facet_terms: bool) -> str:
    """For a dominant term with derivatives of order k on v and j on u."""
    m = key.m
    cause = (
        f"A term with derivatives of order {j} on u and {k} on v outweighs those of order m={m} on "
        "cells of this size, and the Li-Wu element is not continuous enough for it. "
    )
    if k != j:
        aim = " until the cell Reynolds or Peclet number is below 0.5" * key.is_lowest
        return cause + _remedies(key, 2 * m + 1 - max(min(k, j), 1), f"refine the mesh{aim}.")
    others = f"write it as basix_hm.interior_penalty(u, v, {k}, weight), or refine the mesh."
    if has_facet_terms:
        cause += (
            "The facet terms cover only a part of it, since interior_penalty adds them only for "
            "its own term. "
        )
        others = "give the other terms their facet terms too, as in docs/forms.md."
    return cause + _remedies(key, 2 * m - k, others)


def beam(m: int) -> str:
    """For a facet term of order m."""
    return (
        f"A facet term (ds or dS) has derivatives of order m={m} or more on both u and v, like a "
        "beam's bending or torsion. Its effect vanishes as the mesh is refined, since Li-Wu "
        "functions are not smooth from facet to facet, at any degree. Instead, integrate it over a "
        "narrow strip of cells and divide by the strip's width, as in docs/forms.md."
    )
