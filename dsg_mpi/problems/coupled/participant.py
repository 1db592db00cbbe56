"""One node's part in a coupled problem, as the user states it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Rows: TypeAlias = "tuple[ArrayLike | None, ArrayLike]"


@dataclass(frozen=True, kw_only=True, eq=False)
class Participant:
    """A node with variables p of its own, which cost ½ pᵀ·quadratic·p + linearᵀp + constant.

    Each constraint is a pair (A, b). `equal` and `at_most` say Ap = b and Ap ≤ b for this node alone.
    `shared_equal` and `shared_at_most` say the same of the sums of Ap and b over all nodes. There, A may be
    None for a node that only adds to b, and a node that leaves the pair out adds nothing.

    >>> import dsg_mpi
    >>> cheap = Participant(linear=[1], lower=0, upper=4, shared_equal=([1], 0))
    >>> dear = Participant(linear=[3], lower=0, upper=4, shared_equal=([1], 0))
    >>> town = Participant(shared_equal=(None, 5))
    >>> result = dsg_mpi.simulate([cheap, dear, town], "path")
    >>> round(result.objective, 4), result.allocation[1].round(4).tolist()
    (7.0, [1.0])
    """

    linear: "ArrayLike" = ()  # one number for each variable
    quadratic: "ArrayLike" = 0.0  # a positive semidefinite matrix, or its diagonal
    constant: float = 0.0
    lower: "ArrayLike" = -math.inf
    upper: "ArrayLike" = math.inf
    equal: "Rows | None" = None
    at_most: "Rows | None" = None
    shared_equal: "Rows | None" = None
    shared_at_most: "Rows | None" = None
