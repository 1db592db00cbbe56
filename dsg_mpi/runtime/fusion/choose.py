"""Pick the quickest form of a step for one rank."""

from typing import Any, cast

from dsg_mpi.comm.network.base import NetworkNode, Step
from dsg_mpi.core.errors import RunError, describe
from dsg_mpi.methods.base import Method

WIDE = 50_000  # From this dimension on, the state does not fit the processor's cache.
# The matrix products multiply by many zeros. Above this many multiplications per product, the plain step is quicker.
MOST_MULTIPLICATIONS = 10_000
# Above any of these limits the products would be too large, so no program is generated.
MOST_LINKS, MOST_ENTRIES, MOST_ACTIONS = 64, 4096, 64


def fused_step(method: Method[Any], node: NetworkNode, state: Any) -> Step | None:
    """Return a quicker form of the method's step, or None if the plain step is quickest.

    All forms send the same messages, so each rank can choose for itself.
    """
    if not method.fusible or node.stacked or node.oracle.dtype != float:
        return None
    # These load MPI, which the local engine must not.
    from dsg_mpi.comm.network.mpi import MpiNode
    from dsg_mpi.runtime.fusion.program import Program
    from dsg_mpi.runtime.fusion.trace import Trace

    if not isinstance(node, MpiNode):
        return None
    if method.name == "dsg" and type(method).__module__ == "dsg_mpi.methods.dsg" and node.dimension >= WIDE:
        from dsg_mpi.runtime.fusion.wide_dsg import WideDsg

        return WideDsg(cast(Any, method), state).step
    links = len(node.weights)
    if links > MOST_LINKS or (1 + links) * node.dimension > MOST_ENTRIES:
        return None
    try:
        trace = Trace(method.step, node, state)
    except (TypeError, AttributeError, ValueError) as error:
        raise RunError(f"{method.name} cannot be fused. Take `fusible` off it. {describe(error)}") from None
    if len(trace.actions) > MOST_ACTIONS:
        return None
    program = Program(trace, node)
    return program.bind(state) if sum(program.products) <= MOST_MULTIPLICATIONS * len(program.products) else None
