"""The values on the meshes so far, their limits, and how those stand to the tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_hm.accuracy.extrapolation.limits import NOISE, Limit
from basix_hm.accuracy.extrapolation.result import Step

# Below this order a singularity is to blame for the cost, and the warning says so.
SLOW_ORDER = 1.7

# From a sequence, the size of its noise and the largest ratio that can last, to its limit.
type Rule = Callable[[NDArray[np.float64], float, float], Limit]


class History:
    """A `Step` for each mesh. The masks and numbers that it gives are those of the last."""

    def __init__(self, rtol: float, atol: ArrayLike) -> None:
        self.steps: list[Step] = []
        self._rtol, self._atol = rtol, atol

    def add(
        self,
        cells: int,
        computed: NDArray[Any],
        rule: Rule,
        fastest: ArrayLike,
        hidden_share: float,
    ) -> None:
        """Extrapolate each entry with one more mesh, whose error has a share that none can show."""
        terms = np.array([*(step.computed for step in self.steps), computed])
        # Entries share the round-off of the largest, and what is below atol may be round-off too.
        atol = np.where(np.isfinite(self._atol), self._atol, 0)
        noise = np.broadcast_to(np.maximum(NOISE * abs(computed).max(), atol), computed.shape)
        ratios = np.broadcast_to(fastest, computed.shape)
        entries = zip(terms.reshape(len(terms), -1).T, noise.flat, ratios.flat, strict=True)
        limits = [_complex_limit(rule, *entry) for entry in entries]
        value, error, order = (
            np.reshape(column, computed.shape) for column in zip(*limits, strict=True)
        )
        if self.steps:
            # Once round-off has taken over, a coarser mesh knew better, unless this one refutes it.
            last = self.steps[-1]
            change = abs(computed - last.computed)
            spoiled = (last.error < error) & (change <= NOISE * abs(computed))
            spoiled &= abs(computed - last.value) <= last.error + change
            value = np.where(spoiled, last.value, value)
            error = np.where(spoiled, last.error, error)
        self.steps.append(step := Step(cells, computed, value, error, order))
        self.steps[-1] = step._replace(error=np.asarray(error + hidden_share * self._sizes()))

    def _sizes(self) -> NDArray[np.float64]:
        """What each entry's error is relative to."""
        sizes = np.abs(self.steps[-1].value)
        nonzero = sizes > self.steps[-1].error
        # If all tend to zero, as errors do, only the coarse meshes give a scale.
        scales = [sizes] if nonzero.any() else [step.computed for step in self.steps]
        return np.where(nonzero, sizes, np.abs(scales).max())

    def missing(self) -> NDArray[np.bool_]:
        """The entries that have not reached the tolerance."""
        return np.asarray(self.steps[-1].error > np.maximum(self._rtol * self._sizes(), self._atol))

    def relative(self, entries: NDArray[np.bool_]) -> float:
        """The largest relative bound of some entries, or of all if there are none."""
        sizes = self._sizes()
        relative = self.steps[-1].error / np.where(sizes > 0, sizes, 1)
        return np.max(relative, where=entries | ~entries.any(), initial=0)

    def has_stalled(self) -> bool:
        """Whether the missing entries change only by noise, and two meshes halved no bound."""
        before, previous, last = self.steps[-3:]
        is_noise = abs(last.computed - previous.computed) <= NOISE * self._sizes()
        return bool(np.asarray(is_noise & (2 * last.error >= before.error))[self.missing()].all())

    def advice(self) -> str:
        """Why the missing entries are slow, if their values show it."""
        last, missing = self.steps[-1], self.missing()
        if np.isinf(last.error[missing]).any():
            return (
                "The values do not settle: the meshes are too coarse, or the quantity is infinite, "
                "as a moment is at a corner or a point load. If it is zero, give atol."
            )
        if (last.order[missing] < SLOW_ORDER).any():
            return (
                f"The order is only {np.nanmin(last.order[missing]):.1f}, as with a re-entrant "
                "corner or a point load. A mesh that is graded towards such a point helps."
            )
        return ""


def _complex_limit(rule: Rule, terms: NDArray[Any], noise: float, fastest: float) -> Limit:
    real = rule(terms.real, noise, fastest)
    if not np.iscomplexobj(terms):
        return real
    imaginary = rule(terms.imag, noise, fastest)
    return Limit(
        real.value + 1j * imaginary.value, np.hypot(real.error, imaginary.error), real.order
    )
