"""One node's part in a coupled problem, as the user states it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Rows: TypeAlias = "tuple[ArrayLike | None, ArrayLike]"


@dataclass(frozen=True, kw_only=True, eq=False)
class Participant:
    """One node of a coupled problem, which has variables p of its own and shares resources with the other nodes.

    Its cost is ½ pᵀ·quadratic·p + linearᵀp + constant. Pass participants in place of costs. Parameters are keywords.

    Parameters
    ----------
    linear : array_like, optional
        One number per variable. Its length is the number of variables, which is 0 by default.
    quadratic : float or array_like, default 0.0
        A positive semidefinite matrix, or its diagonal.
    constant : float, default 0.0
        The constant in the cost.
    lower, upper : float or array_like, optional
        One bound for all variables, or one for each. By default there are none.
    equal, at_most : tuple, optional
        A pair (A, b) for the private constraints Ap = b, or Ap ≤ b.
    shared_equal, shared_at_most : tuple, optional
        A pair (A, b) for the shared constraints Σ Ap = Σ b, or Σ Ap ≤ Σ b, with sums over all nodes. A may be None
        for a node that only adds to b. A node that leaves the pair out adds nothing.

    Examples
    --------
    >>> import dsg_mpi
    >>> cheap = dsg_mpi.Participant(linear=[1], lower=0, upper=4, shared_equal=([1], 0))
    >>> dear = dsg_mpi.Participant(linear=[3], lower=0, upper=4, shared_equal=([1], 0))
    >>> town = dsg_mpi.Participant(shared_equal=(None, 5))
    >>> result = dsg_mpi.simulate([cheap, dear, town], "path")
    >>> round(result.objective, 4), result.allocation[1].round(4).tolist()
    (7.0, [1.0])
    """

    linear: "ArrayLike" = ()
    quadratic: "ArrayLike" = 0.0
    constant: float = 0.0
    lower: "ArrayLike" = -math.inf
    upper: "ArrayLike" = math.inf
    equal: "Rows | None" = None
    at_most: "Rows | None" = None
    shared_equal: "Rows | None" = None
    shared_at_most: "Rows | None" = None
