"""Notice when a user's function has given every rank the same cost."""

import numpy as np

from dsg_mpi.core.options.references import Objects, is_code
from dsg_mpi.core.usercode import load_object
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance


def warn_if_identical(instance: Instance, problem: str, objects: Objects, listener: Listener) -> None:
    """One process draws different costs from a seeded global generator, but ranks each draw from their own copy."""
    group = instance.group
    if group.size == 1 or not is_code(problem):
        return

    def signature() -> list[float] | None:
        return _signature(instance) if callable(load_object(problem, objects)) else None

    if group.allreduce(signature, _if_equal) is not None:
        listener.warn(
            "every node has the same cost. If the costs come from a global random generator, each rank has drawn "
            "the same numbers from its own copy of it. Use np.random.default_rng([seed, rank]) instead."
        )


def _if_equal(a: list[float] | None, b: list[float] | None) -> list[float] | None:
    return a if a == b else None


def _signature(instance: Instance) -> list[float] | None:
    """Numbers that tell this rank's cost from another, or None where that cannot be told."""
    (cost,) = instance.costs
    if instance.coupling or cost.module:
        return [instance.coupling.checksum if instance.coupling else cost.checksum()]
    if cost.parts:  # Nodes with one f_i may well differ in their constraints.
        return None
    offset = 0.01 * (1.5 + np.cos(np.arange(cost.dimension)))
    try:
        with np.errstate(all="ignore"):
            values = [cost.value(instance.start[0] + scale * offset) for scale in (1, 2)]
    except Exception:  # A user's cost need not be defined all round the start.
        return None
    return values if np.isfinite(values).all() else None
