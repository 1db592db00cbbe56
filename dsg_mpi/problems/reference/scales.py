"""The scale of each coordinate, taken from the diagonal of the summed Hessian."""

from collections.abc import Sequence

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import form_named
from dsg_mpi.core.seeds import Stream, generator
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.reference.total import TotalCost

HESSIAN_UP_TO = 400  # dimensions
PROBES = 12  # gradients for one estimate of the diagonal
PASSES = 6
WIDTH = 1e-6  # the width of a finite difference, relative to the size of x
UNEVEN = 100.0  # the ratio of scales from which a search works in rescaled variables


class ScaledTotal(TotalCost):
    """The sum of the costs, with its scales. Only rank 0 may call `scales`, within `run_on_root`."""

    def scales(self, x: Floats) -> Floats:
        """Return √H_kk for each coordinate, which is 0 where the costs are linear in it."""
        (diagonal,) = self._ask("_own_diagonal", x)
        diagonal = self._estimated_diagonal(x) if diagonal is None else diagonal
        return np.sqrt(np.where((diagonal > 0) & (diagonal < np.inf), diagonal, 0.0))

    def _own_diagonal(self, x: Floats) -> tuple[Floats | None]:
        form, total = form_named("diagonal", len(x), 1), np.zeros(len(x))
        for cost in self._costs:
            own = cost.curvature(form, x, None)
            if own is None and len(x) <= HESSIAN_UP_TO and (hessian := cost.hessian(x.copy())) is not None:
                own = hessian.diagonal()
            if own is None:
                return (None,)
            total += own
        return (total,)

    def _estimated_diagonal(self, x: Floats) -> Floats:
        """Estimate the Hessian's diagonal from differences of gradients.

        Each pass fits the widths of the differences to the scales that the last one found (Ruiz's equilibration).
        """
        g, rng = self.gradient(x)[0], generator(0, Stream.PROBE)
        widths = difference_widths(x, np.zeros(len(x)))
        for _ in range(PASSES):
            if len(x) <= PROBES:
                changes = np.array([self.gradient(x + move)[0] - g for move in np.diag(widths)]).diagonal()
            else:  # Random signs give the lengths of the rows, which are near the diagonal once the widths fit.
                moves = (widths * rng.choice([-1.0, 1.0], len(x)) for _ in range(PROBES))
                changes = np.sqrt(sum((self.gradient(x + move)[0] - g) ** 2 for move in moves) / PROBES)
            diagonal = np.nan_to_num(abs(changes) / widths, nan=0.0, posinf=0.0)
            earlier, widths = widths, difference_widths(x, np.sqrt(diagonal))
            if np.ptp(np.log10(widths / earlier)) < 1 and (widths < 100 * earlier).all():
                break
        return diagonal


def difference_widths(x: Floats, scales: Floats) -> Floats:
    """Return widths that change the costs about equally. They are short, so as to stay in a cost's domain."""
    longest = max(float(abs(x).max()), 1.0)
    size = float(np.linalg.norm(scales * x)) or longest * float(scales[scales > 0].min(initial=np.inf))
    fitted = np.divide(size, scales, out=np.full(len(x), longest), where=scales > 0)
    return WIDTH * np.clip(fitted, abs(x), 100 * longest)


def evenly_scaled(group: Group, costs: Sequence[LocalCost], x: Floats) -> tuple[Sequence[LocalCost], Floats]:
    """Return the costs in variables x / units of about equal curvature, and the units. Every process must call it.

    The costs stay as they are if they are scaled evenly enough, or if their regularizers do not allow a change.
    """
    total = ScaledTotal(group, costs)
    scales = total.run_on_root(lambda: total.scales(x))
    curved = scales[scales > 0]
    if len(curved) and curved.max() > UNEVEN * curved.min():
        from dsg_mpi.problems.costs.rescaled import rescaled

        # Powers of two change no digit, so a bound is met exactly in both sets of variables.
        units = 2.0 ** np.round(np.log2(curved.min() / np.maximum(scales, curved.min())))
        changed = group.each(lambda: rescaled(costs, units))
        if group.allreduce(lambda: changed is not None, min) and changed:
            return changed, units
    return costs, np.ones(len(x))
