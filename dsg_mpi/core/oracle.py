"""What the network code may ask about the costs of the nodes in one process."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form


class Oracle(Protocol):
    """Gradients, proximal operators and curvature of a block of nodes, for one run of one method.

    A point has shape (d,) if the process holds one node on a rank, and one row per node otherwise.
    """

    count: int  # nodes in the block
    dimension: int
    dtype: np.dtype[Any]
    may_keep_x: bool  # whether a cost may hold on to the array that it is given, as a user's cache might
    gradient: Callable[[Floats], Floats]
    prox: Callable[[Floats, Any], Floats] | None  # None if the problem has no regularizer
    asleep: Bools | None  # The network sets this for an iteration in which some nodes sleep, and so read no rows.
    rows_read: int  # by all nodes of the block, in batches

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> tuple[Floats, int]:
        """Return one row of curvature per node, and the number of gradients that were spent on them."""

    def minimize(self, linear: Floats, pull: Any, centre: Floats) -> tuple[Floats, int]:
        """Return one row argmin f_i(x) + linearᵀx + (pull/2)‖x − centre‖² per node, and the gradients spent."""

    def snapshot(self) -> dict[str, Any]:
        """Return what a checkpoint must hold for the same gradients to follow after a resume."""

    def restore(self, saved: dict[str, Any]) -> None:
        """Continue from a `snapshot`."""
