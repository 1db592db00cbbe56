"""Notice when a user's function has given every rank the same cost."""

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.references import Objects, is_code
from dsg_mpi.core.usercode import load_object
from dsg_mpi.problems.base import Problem


def warn_if_identical(problem: Problem, start: Floats, name: str, objects: Objects, notices: Notices) -> None:
    """One process draws different costs from a seeded global generator, but ranks each draw from their own copy."""
    group = problem.group
    if group.size == 1 or not is_code(name):
        return

    def signature() -> list[float] | None:
        return problem.signature(start) if callable(load_object(name, objects)) else None

    if group.allreduce(signature, _if_equal) is not None:
        notices.warn(
            "every node has the same cost. If the costs come from a global random generator, each rank has drawn "
            "the same numbers from its own copy of it. Use np.random.default_rng([seed, rank]) instead."
        )


def _if_equal(a: list[float] | None, b: list[float] | None) -> list[float] | None:
    return a if a == b else None
