"""Judge a bilinear form in some cells of each rank, and agree on the findings."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from basix_hm.checks.compiled_form import Findings
from basix_hm.checks.conditions import fixes_whole_boundary
from basix_hm.checks.terms import beams, lower_order, symbol
from basix_hm.checks.terms.inputs import Inputs
from basix_hm.checks.terms.jet_samples import Kernels
from basix_hm.geometry.quadrature import volumes

# A lower-order term dominates from this ratio of `lower_order.dominance`, where it adds an error of
# about a sixth, and it must do so in this part of the volume.
_DOMINANT, _DOMINANT_PART = 3.0, 0.1
# Convection does harm from this lower ratio already, if the solution drives it, as in a cavity. A
# form whose `symbol.ellipticity` is below the second number acts on any cell as a stretch would.
# Both are only suspect, and the solution decides.
_CONVECTIVE, ANISOTROPIC = 0.5, 0.02


def examine(a: fem.Form, bcs: Sequence[fem.DirichletBC]) -> Findings:
    """What is found in a compiled form on our space, with its present coefficients. Collective."""
    module, V = a.module, a.module.space
    # A form that is singular or nearly so is also judged by its conditions.
    known = module.inputs and module.findings and module.findings.ellipticity > symbol.SINGULAR
    if known and module.inputs.still_hold():
        return module.findings
    # A form that was compiled without a mesh has no source, and is judged each time.
    module.findings, module.inputs = None, Inputs(module.source) if module.source else None
    kernels = Kernels(a, V.mesh)
    samples = kernels.samples()
    ellipticity, tied, is_laplacian, ratios = np.inf, False, True, {}
    sizes = volumes(samples.vertices)
    if len(sizes) and np.isfinite(samples.cells).all() and np.isfinite(samples.facets).all():
        ellipticity = symbol.ellipticity(samples, ANISOTROPIC)
        tied = ellipticity < ANISOTROPIC and lower_order.penalises_all_jumps(samples)
        is_laplacian = ellipticity >= symbol.SINGULAR or symbol.is_like_laplacian(samples)
        ratios = lower_order.dominance(samples)
    parts = {k: (r > [[_DOMINANT], [_CONVECTIVE]]) @ sizes for k, r in ratios.items()}
    gathered = V.mesh.comm.allgather((ellipticity, tied, is_laplacian, sizes.sum(), parts))
    ellipticities, ties, laplacians, volume, of_ranks = zip(*gathered, strict=True)

    ellipticity = 1.0 if any(ties) else min(ellipticities)
    if ellipticity < symbol.SINGULAR and all(laplacians) and fixes_whole_boundary(V, bcs):
        # Clamped all round, the cells constrain each other, so the form is only suspect.
        ellipticity = symbol.SINGULAR

    # Of several terms, that of the highest order is named.
    dominant = convective = None
    for k, j in sorted(set().union(*of_ranks), key=lambda pair: (sum(pair), pair)):
        total = np.sum([part[k, j] for part in of_ranks if (k, j) in part], axis=0)
        over = total > _DOMINANT_PART * sum(volume)
        dominant = (k, j) if over[0] else dominant
        convective = (k, j) if over[1] and k != j else convective

    if module.facet_sample is None:
        module.facet_sample = beams.facet_sample(a)
    has_beam = module.facet_sample > 0 and beams.has_beam(kernels, samples, module.facet_sample)
    return Findings(ellipticity, dominant, convective, has_beam)
