"""The results of an experiment, in memory."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from dsg_mpi.arrays import Floats, Ints

Status: TypeAlias = Literal["converged", "max_iterations", "diverged", "interrupted", "stalled"]

HISTORY_COLUMNS = (
    "iteration",
    "rounds",
    "gradients",
    "bytes",
    "seconds",
    "relative_error",
    "consensus_error",
    "step_min",
    "step_mean",
    "step_max",
)
LINK_COLUMNS = ("from", "to", "messages", "bytes", "delivered")


@dataclass(frozen=True)
class Traffic:
    """Totals over all nodes during the iterations."""

    messages: int
    bytes: int
    observer_calls: int
    observer_bytes: int
    links: Ints | None = field(default=None, repr=False)  # a row of LINK_COLUMNS for each one-way link


@dataclass(frozen=True, kw_only=True)
class Result:
    """One method's run. Under MPI, the fields from `iterates` on and `traffic.links` are on rank 0 only."""

    method: str
    status: Status
    iterations: int
    rounds: int
    gradients: float  # evaluations a node, on average
    relative_error: float | None
    consensus_error: float | None
    objective: float | None  # the sum of the costs at `solution`
    solution: Floats = field(repr=False)  # the nodes' mean
    iterations_to_target: int | None
    rounds_to_target: int | None
    loop_seconds: float
    step_range: tuple[float | None, float | None]  # over the nodes, at the end
    exact: bool  # whether the method stays exact on this network
    parameters: dict[str, float]
    constants: dict[str, float]  # the global ones that the method asked for
    advice: str | None
    signal: int | None
    traffic: Traffic
    iterates: Floats | None = field(default=None, repr=False)  # (n, d)
    history: dict[str, Floats] = field(default_factory=dict, repr=False)
    node_steps: Floats | None = field(default=None, repr=False)  # (nodes traced, samples)
    node_steps_stride: int = 1  # iterations between samples


@dataclass
class Results:
    """A whole experiment, as a results folder holds it."""

    about: dict[str, Any]  # all of summary.json but its runs
    runs: list[Result]
    labels: list[str]
    edges: Ints  # (from, to); an undirected edge stands once
    positions: Floats | None
    optimum: Floats | None
