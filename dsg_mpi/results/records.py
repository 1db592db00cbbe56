"""The plain records that hold an experiment's results. The stored formats, tables and figures work on these.

`model.py` extends them to the public classes, whose methods call those formats, tables and figures.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypedDict, TypeVar

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.problems.assessment import Status

if TYPE_CHECKING:
    from dsg_mpi.core.options.types import Model
    from dsg_mpi.inputs.data.shard import Schema
    from dsg_mpi.results.audit import Audit

XScale: TypeAlias = Literal["auto", "linear", "log"]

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
    "worst_error",
)
LATER_COLUMNS = ("worst_error",)  # The first release's histories lack these.
LINK_COLUMNS = ("from", "to", "messages", "bytes", "delivered")


def score_name(test: Mapping[str, Any] | None) -> str | None:
    """Return the key of `Result.test` that holds the mean model's score, if it has one."""
    return next((name for name in ("accuracy", "rmse") if test and test.get(name) is not None), None)


@dataclass(frozen=True)
class Traffic:
    """Totals over all nodes during the iterations."""

    messages: int
    bytes: int
    observer_calls: int
    observer_bytes: int
    links: Ints | None = field(default=None, repr=False)  # a row of LINK_COLUMNS for each one-way link


class NodeChange(TypedDict):
    """One node leaving or entering a run."""

    node: str
    event: str  # "crashed" or "joined" under --crash and --join; "died" or "went silent" under --survive
    iteration: int
    rounds: int
    seconds: float


class PartResult(TypedDict):
    """The result of one connected part of the final network. Its optimum is that of its own nodes' costs."""

    nodes: list[str]
    status: Status
    iterations: int
    solution: Floats
    optimum: Floats | None
    relative_error: float | None
    consensus_error: float | None
    objective: float | None
    optimal_objective: float | None
    test: dict[str, Any] | None
    advice: str | None


class Context(NamedTuple):
    """What one method's result shares with the others of its experiment."""

    about: dict[str, Any]
    optimum: Floats | None
    model: "Schema | None"  # how a data problem's rows were encoded
    maker: "Model | None" = None  # the value of `model=`, which only the calling process knows


@dataclass(frozen=True, kw_only=True, repr=False)
class RunRecord:
    """The fields of `Result`, whose docstring describes them. summary.json lists them in this order."""

    method: str
    status: Status
    iterations: int
    rounds: int
    gradients: float
    relative_error: float | None
    consensus_error: float | None
    objective: float | None
    solution: Floats
    iterations_to_target: int | None
    rounds_to_target: int | None
    loop_seconds: float
    step_range: tuple[float | None, float | None]
    exact: bool
    parameters: dict[str, float]
    constants: dict[str, float]
    advice: str | None
    signal: int | None
    traffic: Traffic
    gradient_norm: float | None = None
    violation: float | None = None
    worst_error: float | None = None
    test: dict[str, Any] | None = None
    rows: int | None = None
    epochs: float | None = None
    tracking: dict[str, Any] | None = None
    survivors: list[str] | None = None
    changes: list[NodeChange] | None = None
    parts: list[PartResult] | None = None
    allocation: dict[int, Floats] | None = None
    module_state: dict[str, np.ndarray[Any, Any]] | None = None
    module_probe: list[float] | None = None
    label_scaling: list[float] | None = None
    scaling_folded: bool = False
    iterates: Floats | None = None
    history: dict[str, Floats] = field(default_factory=dict)
    node_steps: Floats | None = None
    node_steps_stride: int = 1
    timing: dict[str, Floats] | None = None
    # This is not a field, so that dataclasses.asdict gives only the run's own figures.
    _context = Context({}, None, None)


def has_ended(run: RunRecord) -> bool:
    """Return False for a run that was read from its folder while it was going, or after it was killed."""
    return run.status not in ("running", "unfinished")


Run = TypeVar("Run", bound=RunRecord, covariant=True)


@dataclass(eq=False, repr=False)
class RunsByMethod(Mapping[str, Run]):
    """The fields of `Results`, whose docstring describes them, and the look-up of a run by its method's name."""

    about: dict[str, Any]
    runs: list[Run]
    labels: list[str] = field(default_factory=list)
    edges: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    positions: Floats | None = None
    optimum: Floats | None = None
    model: "Schema | None" = None
    audit: "Audit | None" = None

    def __post_init__(self) -> None:
        # The runs are copied, because the same run may belong to other results with another context.
        context = Context(self.about, self.optimum, self.model)
        self.runs = [replace(run) for run in self.runs]
        for run in self.runs:
            object.__setattr__(run, "_context", context)

    def __getitem__(self, method: str) -> Run:
        """Return this method's run. The settings may be left off the name of a method that ran only once."""
        exact = [run for run in self.runs if run.method == method]
        found = exact or [run for run in self.runs if run.method.partition("@")[0] == method]
        if len(found) != 1:
            raise KeyError(f"{method!r} is not one of the runs: {', '.join(self)}")
        return found[0]

    def __iter__(self) -> Iterator[str]:
        return (run.method for run in self.runs)

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def notes(self) -> list[str]:
        """What was noticed, and assumed, during set-up.

        Returns
        -------
        list of str
            The notes and warnings, in the order in which they were shown.

        Examples
        --------
        >>> import dsg_mpi
        >>> results = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")
        >>> any(note.startswith("Network:") for note in results.notes)
        True
        """
        return list(self.about.get("notes", []))


ExperimentRecord: TypeAlias = RunsByMethod[RunRecord]  # `Results` is one too.
