"""Find facet terms with derivatives of order m on both functions, such as a beam's bending.

The functions kink between facets at no cost to such a term, so it vanishes under refinement. A
penalty on jumps looks alike, but is zero for a smooth function.
"""

import numpy as np
from dolfinx import fem

from basix_hm.checks.cell_shapes import outward
from basix_hm.checks.compiled_form import VARYING
from basix_hm.checks.derivatives import depths
from basix_hm.checks.terms.jet_samples import INTERIOR, Kernels, Samples
from basix_hm.elements import bases_in
from basix_hm.geometry.quadrature import volumes
from basix_hm.mesh.cells import cell_vertices, spread
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere

# A beam matters from this EI over the plate's rigidity and width, where it carries about 1%.
_STIFF = 0.02
# Facets from each integral of each rank: a few, or enough to meet a line that a coefficient marks.
_SAMPLE, _SAMPLE_IF_VARYING = 16, 4000


def facet_sample(a: fem.Form) -> int:
    """How many facets it takes to find a beam in a form: none, if its derivatives are too low."""
    form, m = a.module.source, min(basis.m for basis in bases_in(a.module.space.ufl_element()))
    if form is None:
        return _SAMPLE
    count = 0
    for integral in form.integrals():
        if "facet" in integral.integral_type():
            orders = depths(integrand := integral.integrand())
            varies = any(isinstance(n, VARYING) for n in orders)
            if orders[integrand] >= m:
                count = max(count, _SAMPLE_IF_VARYING if varies else _SAMPLE)
    return count


def has_beam(kernels: Kernels, samples: Samples, count: int) -> bool:
    """Whether such terms matter beside the cell terms, in `count` facets of each integral.

    Collective.
    """
    mesh, fields = kernels.mesh, samples.fields()

    def stiffness(means: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Of each field, per volume of the cell."""
        sizes = [
            np.max([samples.size(means, f, k, k) for k in range(b.m, b.degree + 1)], axis=0)
            for f, b in fields.items()
        ]
        return np.reshape(sizes, (len(fields), len(vertices))) / volumes(vertices)

    beams = np.zeros(len(fields))
    for kind in (fem.IntegralType.exterior_facet, INTERIOR):
        for i, entities in kernels.integrals(kind):
            rows = spread(np.arange(len(entities), dtype=np.int32), count)
            # A smooth function has the same derivatives on both sides.
            smooth = kernels.means(kind, i, entities, rows).sum(axis=(1, 3))
            cells, local = entities[rows, 0].T
            vertices = cell_vertices(mesh, cells)
            areas = np.linalg.norm(outward(vertices)[np.arange(len(rows)), local], axis=1)
            beams = np.fmax(beams, (stiffness(smooth, vertices) / areas).max(axis=1, initial=0))
    plates = stiffness(samples.means, samples.vertices)
    sums = mesh.comm.allreduce(np.append(plates.sum(axis=1), plates.shape[1]))
    measures = survey(mesh)
    least = _STIFF * sums[:-1] / max(sums[-1], 1) * (measures.upper - measures.lower).min()
    return anywhere(mesh.comm, (beams > least).any())
