"""The results of an experiment, in memory. Every rank has this, so the means to show them load on first use."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypedDict, Unpack

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.assessment import Status

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from matplotlib.axes import Axes

    from dsg_mpi.core.options.types import Data, File, Model, ReadingOptions
    from dsg_mpi.inputs.data.shard import Schema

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
)
BATCH_COLUMNS = ("rows", "epochs")  # that a run with batches has too
LINK_COLUMNS = ("from", "to", "messages", "bytes", "delivered")


@dataclass(frozen=True)
class Traffic:
    """Totals over all nodes during the iterations."""

    messages: int
    bytes: int
    observer_calls: int
    observer_bytes: int
    links: Ints | None = field(default=None, repr=False)  # a row of LINK_COLUMNS for each one-way link


class NodeChange(TypedDict):
    node: str
    event: str  # crashed or joined, as --crash and --join had it; or died or went silent, under --survive
    iteration: int
    rounds: int
    seconds: float


class PartResult(TypedDict):
    """Of nodes that could still reach each other at the end. The optimum is that of their own costs."""

    nodes: list[str]
    status: Status
    iterations: int
    solution: Floats
    optimum: Floats | None
    relative_error: float | None
    consensus_error: float | None
    objective: float | None
    optimal_objective: float | None
    test: dict[str, float] | None
    advice: str | None


class Context(NamedTuple):
    """What one method's result shares with the others of its experiment."""

    about: dict[str, Any]
    optimum: Floats | None
    model: "Schema | None"
    maker: "Model | None" = None  # what `model=` was given, in the process that it was given to


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """One method's run. Under a launcher, the fields from `iterates` on and `traffic.links` are on rank 0 only."""

    method: str  # with any settings that it was given, as in nids@step=0.5/L
    status: Status
    iterations: int
    rounds: int
    gradients: float  # evaluations a node, on average
    relative_error: float | None
    consensus_error: float | None
    objective: float | None  # the sum of the costs and their penalties at `solution`
    solution: Floats  # the nodes' mean, with the exact zeros that a prox has made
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
    gradient_norm: float | None = None  # of the sum of the costs at `solution`, plus the last subgradients of any r_i
    violation: float | None = None  # the most by which `solution` breaks a constraint, if there may be any
    test: dict[str, float] | None = None  # `accuracy` or `rmse` on the held-out rows, and how many `rows`
    rows: int | None = None  # with batches, how many all nodes have read for their gradients
    epochs: float | None = None  # the same, in passes over all rows
    survivors: list[str] | None = None  # where nodes may die or join, the labels of those that ran to the end
    changes: list[NodeChange] | None = None
    parts: list[PartResult] | None = None  # one, unless the network was split
    # With shared resources, each node's variables by its number. Under a launcher, other ranks than 0 get their own.
    allocation: dict[int, Floats] | None = None
    module_state: dict[str, np.ndarray[Any, Any]] | None = None  # a PyTorch model's `state_dict` at `solution`
    module_probe: list[float] | None = None  # its outputs for made-up inputs, by which `predict` recognizes it
    label_scaling: list[float] | None = None  # [centre, scale], if it has learnt (label − centre) / scale
    iterates: Floats | None = None  # (n, d)
    history: dict[str, Floats] = field(default_factory=dict)
    node_steps: Floats | None = None  # (nodes traced, samples)
    node_steps_stride: int = 1  # iterations between samples
    # No field, so that dataclasses.asdict gives the figures alone.
    _context = Context({}, None, None)

    @property
    def optimum(self) -> Floats | None:
        """The point that errors are measured against. Each part of a split network has its own."""
        if self.parts:
            return self.parts[0]["optimum"] if len(self.parts) == 1 else None
        return self._context.optimum

    @property
    def prices(self) -> Floats:
        """What one more unit on the right side of each shared constraint would save; the equalities come first."""
        if self.allocation is None:
            raise InputError("this problem has no shared resources, and so no prices. Use `solution`.")
        return self.solution

    @property
    def coefficients(self) -> dict[str, Any]:
        """Each feature's coefficient in the data's own units; for softmax, a dictionary of those for each class."""
        from dsg_mpi.results.coefficients import named_coefficients

        if self._context.about["experiment"].get("model"):
            raise InputError("a PyTorch model has no coefficient for each feature. Use `state_dict()`.")
        return named_coefficients(self._model(), self.solution)

    def state_dict(self) -> "dict[str, torch.Tensor]":
        """The trained weights of a PyTorch model, for `module.load_state_dict`."""
        self._require_one_answer()
        if self.module_state is None:
            cause = "diverged" if self.status == "diverged" else "trained no PyTorch model"
            raise InputError(f"{self.method} {cause}, so it has no weights to load. Use another run.")
        from dsg_mpi.problems.models.flat import tensors

        return tensors(self.module_state)

    def predict(
        self, rows: "Data", *, model: "Model | None" = None, **reading: "Unpack[ReadingOptions]"
    ) -> np.ndarray[Any, Any]:
        """One prediction for each row of a file, a frame or a matrix, in the data's own labels or units.

        A PyTorch model is built again by the code that the run named, or else by `model`.
        """
        from dsg_mpi.results.prediction import predict

        experiment = self._context.about["experiment"]
        maker = next((each for each in (model, self._context.maker) if each is not None), experiment.get("model"))
        return predict(self._model(), self, rows, reading, maker, seed=experiment.get("seed") or 0)

    def _require_one_answer(self) -> None:
        if self.parts and len(self.parts) > 1:
            raise InputError(
                f"{self.method} ended on a split network, so it has no one model. Each of its `parts` has a `solution`."
            )

    def _model(self) -> "Schema":
        from dsg_mpi.results.prediction import require_model

        self._require_one_answer()
        return require_model(self._context.model, self._context.about)

    def history_frame(self) -> "pd.DataFrame":
        return self._alone().history_frame().drop(columns="method")

    def plot(
        self, ax: "Axes | None" = None, x: str = "rounds", y: str | None = None, x_scale: XScale = "auto"
    ) -> "Axes":
        """As `Results.plot`."""
        return self._alone().plot(ax, x, y, x_scale)

    def _alone(self) -> "Results":
        return Results(self._context.about, [self], optimum=self.optimum, model=self._context.model)

    def __repr__(self) -> str:
        return repr(self._alone())

    def _repr_html_(self) -> str:
        return self._alone()._repr_html_()


@dataclass(eq=False, repr=False)
class Results(Mapping[str, Result]):
    """A whole experiment: each method's Result, by its name and in the order given."""

    about: dict[str, Any]  # all of summary.json but its runs
    runs: list[Result]
    labels: list[str] = field(default_factory=list)  # of the nodes. Under a launcher, only rank 0 has the network
    edges: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))  # (from, to); a two-way link stands once
    positions: Floats | None = None
    optimum: Floats | None = None
    model: "Schema | None" = None  # how a data problem's rows were encoded

    def __post_init__(self) -> None:
        context, self.runs = Context(self.about, self.optimum, self.model), [replace(run) for run in self.runs]
        for run in self.runs:
            object.__setattr__(run, "_context", context)

    def _remember(self, maker: "Model") -> None:
        for run in self.runs:
            object.__setattr__(run, "_context", run._context._replace(maker=maker))

    def __getitem__(self, method: str) -> Result:
        """The settings may be left off a method that ran only once."""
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
        """What was noticed, and assumed, during set-up."""
        return list(self.about.get("notes", []))

    def history_frame(self) -> "pd.DataFrame":
        """All histories as one pandas frame, with a column `method`."""
        try:
            import pandas as pd
        except ImportError:
            raise InputError(
                "a frame needs pandas. Run `pip install pandas`, or use the arrays in `history`."
            ) from None
        frames = [pd.DataFrame({"method": run.method, **run.history}) for run in self.runs if run.history]
        if not frames:
            return pd.DataFrame(columns=["method", *HISTORY_COLUMNS])
        return pd.concat(frames, ignore_index=True).astype(dict.fromkeys(["iteration", "rounds", "bytes"], "int64"))

    def plot(
        self, ax: "Axes | None" = None, x: str = "rounds", y: str | None = None, x_scale: XScale = "auto"
    ) -> "Axes":
        """Draw the history's column `y`, by default the error, against `x`. Without `ax`, on a new pyplot figure."""
        from dsg_mpi.results.report.convergence import plot_results

        return plot_results(self, ax, x, y, x_scale)

    def save(self, folder: "File", *, overwrite: bool = False) -> None:
        """Write what `out=` would have, but for checkpoints. Under a launcher, only rank 0 writes."""
        from dsg_mpi.results.store import save_results

        if self.labels:
            save_results(Path(folder), self, overwrite=overwrite)

    def report(self, folder: "File", *, x_scale: XScale = "auto") -> Path:
        """Write report.html and its figures, as `dsg-mpi report` does, and return the page's path."""
        from dsg_mpi.results.report.page import write_report

        if self.labels:
            write_report(Path(folder), self, x_scale)
        return Path(folder, "report.html")

    def __repr__(self) -> str:
        from dsg_mpi.results.report.tables import plain_table, run_advice, run_table

        return "\n".join([plain_table(run_table(self)), *run_advice(self)])

    def _repr_html_(self) -> str:
        from html import escape

        from dsg_mpi.results.report.markup import html_table
        from dsg_mpi.results.report.tables import run_advice, run_table

        return html_table(run_table(self)) + "".join(f"<p>{escape(text)}</p>" for text in run_advice(self))
