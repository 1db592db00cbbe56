"""Decentralized optimization under real communication: one MPI rank is one network node.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dsg_mpi.core.version import __version__ as __version__

if TYPE_CHECKING:
    from dsg_mpi.app.api import load, run, simulate, solve
    from dsg_mpi.app.checking.check import check
    from dsg_mpi.app.checking.verdict import Verdict
    from dsg_mpi.app.solver import Solver
    from dsg_mpi.app.studies.api import sweep
    from dsg_mpi.core.errors import DsgError, InputError, RunError
    from dsg_mpi.core.node import Condition, Node
    from dsg_mpi.core.options.impairments import Impairments, LinkFault, NodeFault, Partition
    from dsg_mpi.launch.library import world
    from dsg_mpi.methods.base import Method, State
    from dsg_mpi.methods.settings import Settings
    from dsg_mpi.problems.constructors import data_cost, function_cost, quadratic_cost, split_rows, torch_cost
    from dsg_mpi.problems.costs.base import Cost
    from dsg_mpi.problems.costs.quadratic import paper_cost
    from dsg_mpi.problems.costs.regularizers import L1, Ball, Box, GroupL1, Polyhedron, Simplex, regularized
    from dsg_mpi.problems.coupled.participant import Participant
    from dsg_mpi.results.model import Result, Results
    from dsg_mpi.results.sweep_results import SweepResults

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Condition",
    "Cost",
    "DsgError",
    "GroupL1",
    "Impairments",
    "InputError",
    "LinkFault",
    "Method",
    "Node",
    "NodeFault",
    "Participant",
    "Partition",
    "Polyhedron",
    "Result",
    "Results",
    "RunError",
    "Settings",
    "Simplex",
    "Solver",
    "State",
    "SweepResults",
    "Verdict",
    "check",
    "data_cost",
    "function_cost",
    "load",
    "paper_cost",
    "quadratic_cost",
    "regularized",
    "run",
    "simulate",
    "solve",
    "split_rows",
    "sweep",
    "torch_cost",
    "world",
]

# Each name is imported on first use, since the command must limit BLAS threads before NumPy is imported.
_HOMES = {
    "app.solver": ("Solver",),
    "app.api": ("load", "run", "simulate", "solve"),
    "app.checking.check": ("check",),
    "app.checking.verdict": ("Verdict",),
    "problems.costs.base": ("Cost",),
    "problems.constructors": ("data_cost", "function_cost", "quadratic_cost", "split_rows", "torch_cost"),
    "problems.costs.quadratic": ("paper_cost",),
    "problems.costs.regularizers": ("L1", "Ball", "Box", "GroupL1", "Polyhedron", "Simplex", "regularized"),
    "problems.coupled.participant": ("Participant",),
    "core.errors": ("DsgError", "InputError", "RunError"),
    "core.options.impairments": ("Impairments", "LinkFault", "NodeFault", "Partition"),
    "launch.library": ("world",),
    "methods.base": ("Method", "State"),
    "core.node": ("Condition", "Node"),
    "methods.settings": ("Settings",),
    "results.model": ("Result", "Results"),
    "app.studies.api": ("sweep",),
    "results.sweep_results": ("SweepResults",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
