"""Everything that defines an experiment."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_DIMENSION, MAX_NODES
from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option
from dsg_mpi.core.options.graph_formats import FORMATS as GRAPH_FORMATS
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.membership import Membership
from dsg_mpi.core.options.method_names import METHODS, require_known
from dsg_mpi.core.options.references import is_code, is_object, split_settings, with_settings

PROBLEMS = ("quadratic", "ridge", "logistic", "softmax", "huber")
DISPATCH = "dispatch"
MEASURES = ("objective", "objective-gap", "gradient-norm")
REGULARIZER_OPTIONS = ("l1", "group_l1", "bounds", "constraint")  # that ask for a penalty or a constraint with a prox
DEFAULT_NODES = 30
MODEL_BATCH = 32
DEFAULT_EPOCHS = 10
ENDLESS = 10**9  # iterations


def _problem(value: Any) -> str:
    name = f.text(value)
    if not is_code(name) and name.lower() not in (*PROBLEMS, DISPATCH):
        raise ValueError(f"one of {', '.join(PROBLEMS)}, {DISPATCH}, or your own cost as FILE.py:NAME or MODULE:NAME")
    return name if is_code(name) else name.lower()


def _model(value: Any) -> str:
    if not is_code(name := f.text(value)):
        raise ValueError("FILE.py:NAME or MODULE:NAME, where NAME(features, outputs) returns a torch.nn.Module")
    return name


def _separator(value: Any) -> str:
    """One character. A space stands for any run of spaces and tabs."""
    names = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
    mark = names.get(str(value).lower(), value)
    if not isinstance(mark, str) or len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0':
        raise ValueError("tab, space, or one character such as ; or |")
    return mark


def method_list(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        value = re.split(r",(?!\s*[\d.][\d.e+-]*\s*(?:[,@]|$))", value)  # but not within @safeguards=1,100
    return f.several(f.text)(value)


def _methods(value: Any) -> tuple[str, ...]:
    names = []
    for name, settings in map(split_settings, method_list(value)):
        if not is_code(name):
            require_known(name := name.lower())
        names.append(with_settings(name, settings))
    if not names or len(set(names)) < len(names):
        raise ValueError("one or more methods, each named once or with settings of its own")
    return tuple(names)


def _measures(value: Any) -> tuple[str, ...]:
    names = [name if is_code(name) else name.lower().replace("_", "-") for name in f.several(f.text)(value)]
    if not all(is_code(name) or name in MEASURES for name in names):
        raise ValueError(f"among {', '.join(MEASURES)}, or your own function as FILE.py:NAME")
    return tuple(dict.fromkeys(names))


def _test(value: Any) -> float | str:
    try:
        float(value)
    except (TypeError, ValueError):
        return f.text(value)
    try:
        return f.number(0, 1, above=True)(value)
    except ValueError:
        raise ValueError("a file, or a share above 0 and below 1") from None


def split_bounds(value: Any) -> tuple[float, float]:
    """From LOW:HIGH or a pair. An end that is empty or None is infinite."""
    low, high = (
        end if end is None else str(end).strip() for end in (value.split(":") if isinstance(value, str) else value)
    )
    return float(low or -math.inf), float(high or math.inf)


def _bounds(value: Any) -> str:
    """Kept as text, since JSON has no infinity."""
    try:
        low, high = split_bounds(value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < math.inf and high > -math.inf and (math.isfinite(low) or math.isfinite(high))):
        raise ValueError("LOW:HIGH, of which one may be empty, as in -1:1 or 0:")
    if low > high:
        raise ValueError("LOW:HIGH with LOW <= HIGH, or the constraints cannot all hold")
    return ":".join(repr(end) if math.isfinite(end) else "" for end in (low, high))


def _constraint(value: Any) -> str:
    name, colon, radius = str(value).strip().lower().partition(":")
    if name == "simplex" and not colon:
        return name
    try:
        return f"ball:{f.positive(radius if name == 'ball' else None)!r}"
    except ValueError:
        raise ValueError("simplex, or ball:R with a radius R above 0") from None


def step_over_lipschitz(step: float | str | None) -> float | None:
    """The c in a step written as c/L or a/(bL); None for a plain number."""
    match = re.fullmatch(r"([^/]+)/(?:L|\((.+?)\*?L\))", str(step).replace(" ", "").upper())
    return f.positive(f.positive(match[1]) / f.positive(match[2] or 1)) if match else None


def parse_step(value: Any) -> float | str:
    try:
        return str(value).strip() if step_over_lipschitz(value) else f.number(1e-300, above=True)(value)
    except ValueError:
        raise ValueError("a positive number, or a multiple of 1/L such as 0.5/L or 10/(3L)") from None


def _safeguards(value: Any) -> str | tuple[float, float]:
    if str(value).strip().lower() in ("paper", "theory"):
        return str(value).strip().lower()
    try:
        low, high = f.several(f.positive)(value)
        if low <= high:
            return low, high
    except ValueError:
        pass
    raise ValueError("paper, theory, or bounds MIN,MAX on the inverse step with 0 < MIN <= MAX")


@dataclass(frozen=True, eq=False, repr=False)
class NetworkOptions(Options):
    """The network"""

    nodes: int | None = option(
        None,
        f.integer(1, MAX_NODES),
        "N",
        "default: the graph file's size, the MPI world's, the number of costs on file, or else 30",
    )
    graph: str = option(
        "geometric",
        f.text,
        "FAMILY|FILE",
        "geometric, ring, path, star, grid, torus, complete, hypercube, erdos-renyi, random-regular, "
        "small-world, directed-ring, exponential, or a file",
    )
    graph_format: str | None = option(
        None, f.choice(*GRAPH_FORMATS), "FORMAT", f"{', '.join(GRAPH_FORMATS)} (default: detected)"
    )
    link_columns: tuple[str, ...] = option(
        (), f.several(f.text), "A,B", "the columns of a link's two ends, by name or number from 1 (default: detected)"
    )
    largest_component: bool = option(False, f.switch, "", "keep only the largest connected part of the graph")
    radius: float | None = option(None, f.positive, "R", "range of a geometric graph, or of a file of coordinates")
    directed: bool = option(False, f.switch, "", "read an edge list as one-way links")
    # The default is None, which is not stored, so that a sweep that was stored without this option still resumes.
    undirected: bool | None = option(None, f.switch, "", "make every link two-way, even in a file marked directed")
    graph_sequence: tuple[str, ...] = option(
        (), f.several(f.text), "GRAPH,GRAPH...", "graphs to cycle through, in place of --graph"
    )
    graph_period: int = option(1, f.integer(1), "ROUNDS", "how long each graph of the sequence lasts")
    weights: str = option(
        "paper", f.text, "RULE|FILE", "paper, metropolis, max-degree, best-constant, fastest-mixing, or a matrix file"
    )

    def check(self) -> None:
        if self.directed and self.undirected:
            raise InputError("--directed and --undirected contradict each other. Keep one.")

    @property
    def graphs(self) -> tuple[str, ...]:
        return self.graph_sequence or (self.graph,)


@dataclass(frozen=True, eq=False, repr=False)
class ProblemOptions(Options):
    """The problem"""

    problem: str = option(
        "quadratic",
        _problem,
        "NAME",
        f"{', '.join(PROBLEMS)}, {DISPATCH}, or your own code as FILE.py:NAME or MODULE:NAME",
    )
    model: str | None = option(
        None,
        _model,
        "FILE.py:NAME",
        "train the torch.nn.Module that NAME(features, outputs) returns, with the loss of --problem; "
        f"the defaults are then --l2 0, --no-intercept, --batch-size {MODEL_BATCH} and --weights metropolis",
    )
    dimension: int | None = option(None, f.integer(1, MAX_DIMENSION), "D", "of generated quadratics (default: 10)")
    data: str | None = option(
        None, f.text, "FILE", "table, LIBSVM, .npz or MATPOWER case; with {rank}, one file for each node"
    )
    label: str | None = option(None, f.text, "COLUMN", "the column to predict (default: the last)")
    test: float | str | None = option(None, _test, "FILE|SHARE", "rows to score the model on, or a share to hold out")
    l2: float = option(0.01, f.number(), "LAMBDA", "the objective is mean loss + (LAMBDA/2)|x|^2")
    free_intercept: bool = option(False, f.switch, "", "leave the intercept out of --l2, as scikit-learn does")
    l1: float = option(0.0, f.number(), "LAMBDA", "add LAMBDA |x|_1 to the objective; for the lasso, with --l2 0")
    group_l1: float = option(0.0, f.number(), "LAMBDA", "add LAMBDA times the sum of the groups' norms")
    groups: tuple[str, ...] = option(
        (), f.several(f.text), "LABEL,...", "each feature's group (default: one for each column of the data)"
    )
    bounds: str | None = option(None, _bounds, "LOW:HIGH", "on each coordinate but an intercept; either may be empty")
    constraint: str | None = option(None, _constraint, "ball:R|simplex", "a set for x to lie in, but for an intercept")
    huber_delta: float = option(1.0, f.positive, "DELTA", "the residual past which Huber's loss is linear")
    split: Literal["even", "sorted", "dirichlet"] = option(
        "even", f.choice("even", "sorted", "dirichlet"), "HOW", "deal rows out even, sorted by label, or dirichlet"
    )
    dirichlet_alpha: float = option(0.5, f.positive, "A", "smaller values give nodes less alike labels")
    standardize: bool | None = option(None, f.switch, "", "scale the features (default: for tables)")
    intercept: bool | None = option(None, f.switch, "", "add a constant feature (default: for tables)")
    drop: tuple[str, ...] = option((), f.several(f.text), "COLUMN,...", "columns to leave out")
    categorical: tuple[str, ...] = option((), f.several(f.text), "COLUMN,...", "columns to encode as categories")
    missing: Literal["drop", "mean"] = option(
        "drop", f.choice("drop", "mean"), "HOW", "drop rows with missing cells, or fill in the mean"
    )
    separator: str | None = option(
        None, _separator, "MARK", "between the cells of a text file: a character, tab or space (default: detected)"
    )
    decimal: Literal[".", ","] | None = option(None, f.choice(".", ","), "MARK", "decimal mark (default: detected)")
    encoding: str | None = option(None, f.text, "NAME", "text encoding of the data (default: detected)")
    header: bool | None = option(None, f.switch, "", "whether a table has a header row (default: detected)")
    sheet: str | None = option(None, f.text, "NAME", "the sheet of an .xlsx table")
    start: str | None = option(None, f.text, "FILE", "starting point: one row, or one for each node (default: 0)")
    optimum: str | None = option(None, f.text, "FILE", "the optimum, if you know it, to measure errors against")
    seed_costs: bool = option(False, f.switch)  # on once a seed is given, so that it replaces a cost's own default

    def check(self) -> None:
        if self.model and self.problem not in PROBLEMS[1:]:
            raise InputError(f"--model needs a loss and data. Pass --problem {', '.join(PROBLEMS[1:-1])} or huber.")
        for name in ("intercept", "free_intercept", "group_l1"):
            if self.model and getattr(self, name):
                raise InputError(
                    f"{f.flag(name)} is for the coefficients of a linear model. Leave it out with --model."
                )
        if self.test is not None and self.problem not in PROBLEMS[1:]:
            raise InputError(f"--test scores a model, so it needs --problem {', '.join(PROBLEMS[1:-1])} or huber.")
        if "{rank}" in str(self.test):
            raise InputError("--test takes one file, which rank 0 reads. For each node's own rows, give a share.")
        if self.groups and not self.group_l1:
            raise InputError("--groups does nothing without --group-l1. Add that, or leave --groups out.")
        if self.free_intercept and self.problem not in PROBLEMS[1:]:
            raise InputError("--free-intercept is for a model fitted to data. Leave it out.")
        if self.problem in PROBLEMS[1:] and not self.data:
            raise InputError(f"--problem {self.problem} needs data. Pass --data FILE.")
        if self.problem == DISPATCH and (not self.data or is_object(self.data) or self.file_per_node):
            raise InputError("--problem dispatch reads one MATPOWER case file. Pass --data CASE.m.")
        if self.problem != DISPATCH and (self.data or "").lower().endswith(".m"):
            raise InputError("--data names a MATLAB script. If it is a MATPOWER case, pass --problem dispatch.")
        if is_code(self.problem) and self.data:
            raise InputError("your own cost reads its own data. Leave out --data.")
        if self.problem == "quadratic" and self.data and not self.data.lower().endswith(".npz"):
            data = "your data" if is_object(self.data) else f"'{self.data}'"
            raise InputError(
                f"--problem quadratic, the default, reads A and b from an .npz file, which {data} is not. "
                "To fit a model to it, pass --problem ridge, logistic, softmax or huber."
            )

    @property
    def has_regularizers(self) -> bool:
        return any(getattr(self, name) for name in REGULARIZER_OPTIONS)

    @property
    def file_per_node(self) -> bool:
        return "{rank}" in (self.data or "")

    def data_file(self, node: int) -> Path:
        return Path((self.data or "").replace("{rank}", str(node)))


@dataclass(frozen=True, eq=False, repr=False)
class RunOptions(Options):
    """The run"""

    method: tuple[str, ...] = option(
        (),
        _methods,
        "NAME[@KEY=VALUE],...",
        f"{', '.join(METHODS)}, or FILE.py:CLASS; several run in turn, as in auto,nids@step=0.5/L "
        "(default: dsg; auto with L1 terms, constraints, shared resources or a non-convex problem; "
        "with --batch-size, one that suits it)",
    )
    step: float | str | None = option(
        None, parse_step, "ALPHA", "a number, or a multiple of 1/L such as 0.5/L; for dsg, the first step"
    )
    safeguards: str | tuple[float, float] = option(
        "paper", _safeguards, "paper|theory|MIN,MAX", "bounds on dsg's inverse step"
    )
    lipschitz: float | None = option(None, f.positive, "L", "largest curvature of any node's cost (default: its own)")
    convexity: float | None = option(None, f.positive, "MU", "least curvature of any node's cost (default: its own)")
    seed: int = option(0, f.integer(0), "S", "of the graph, the costs, the split, the impairments and the methods")
    iterations: int = option(100_000, f.integer(0), "K", "the most to run")
    batch_size: int | None = option(
        None, f.integer(1), "B", "take each gradient from at most B of a node's rows; --tol is then 0 unless given"
    )
    epochs: float | None = option(
        None,
        f.positive,
        "E",
        f"with --batch-size, stop after E passes over the rows (default: {DEFAULT_EPOCHS}, if no other end is set)",
    )
    tol: float = option(1e-6, f.number(0, 1), "T", "the nodes' own stopping test; with 0, exactly K iterations run")
    target_error: float | None = option(None, f.positive, "E", "stop at this mean relative error, in place of --tol")
    non_convex: bool | None = option(
        None, f.switch, "", "seek no optimum, and record the objective and the gradient norm (default: for a model)"
    )
    reference: bool = option(True, f.switch, "", "compute the optimum, to measure errors against")
    full_reference: bool = option(False, f.switch, "", "seek the optimum even if that takes longer than the run")
    observer: bool = option(
        True, f.switch, "", "record the history; off, nodes talk only to neighbours as they iterate"
    )
    measure: tuple[str, ...] = option(
        (), _measures, "NAME,...", f"add to the history: {', '.join(MEASURES)}, or your own FILE.py:FUNCTION"
    )
    measure_every: int | None = option(None, f.integer(1), "K", "iterations between measures (default: sparse)")
    check_gradient: bool = option(True, f.switch, "", "check your own cost's gradient and prox against its values")
    engine: str = option("mpi", f.choice("mpi", "local"), "mpi|local", "a rank for each node, or one process")
    fuse: bool = option(True, f.switch, "", "run built-in methods in a quicker form; off, they run as your own do")
    placement: str = option(
        "auto", f.choice("auto", "graph", "rank"), "auto|graph|rank", "how nodes are assigned to several hosts"
    )
    timeout: float = option(300.0, f.number(), "SECONDS", "give up on a neighbour silent for so long; 0 never does")
    checkpoint: bool = option(True, f.switch, "", "write a checkpoint when a method ends or is interrupted")
    checkpoint_every: int | None = option(None, f.integer(1), "K", "also write one every K iterations")
    checkpoint_seconds: float | None = option(None, f.positive, "S", "also write one about every S seconds")

    def check(self) -> None:
        if self.non_convex:
            for asked, name, cure in (
                (self.target_error, "--target-error", "Use --tol, --iterations or --epochs"),
                (self.full_reference, "--full-reference", "Leave it out"),
                ("objective-gap" in self.measure, "the objective gap", "Leave it out; the objective is recorded"),
            ):
                if asked:
                    raise InputError(f"{name} needs the optimum, and none is sought for a non-convex problem. {cure}.")
            object.__setattr__(self, "reference", False)
        if self.target_error and not (self.reference and self.observer):
            raise InputError(
                "--target-error needs the reference optimum and the observer. Switch them on, or use --tol."
            )
        if self.epochs and not self.batch_size:
            raise InputError("--epochs counts passes in batches. Add --batch-size B, or use --iterations.")
        if self.full_reference and not self.reference:
            raise InputError("--full-reference contradicts --no-reference. Leave one of them out.")
        if (self.measure or self.measure_every) and not self.observer:
            raise InputError("--measure adds to the history, which --no-observer switches off. Leave one of them out.")
        if "objective-gap" in self.measure and not self.reference:
            raise InputError("the objective gap needs the optimum. Leave out --no-reference, or measure the objective.")
        if not self.checkpoint and (self.checkpoint_every or self.checkpoint_seconds):
            raise InputError("--no-checkpoint contradicts a checkpoint interval. Leave one of them out.")

    @property
    def asks_accuracy(self) -> bool:
        return bool(self.tol or self.target_error)


SECTIONS: dict[str, type[Options]] = {
    "network": NetworkOptions,
    "problem": ProblemOptions,
    "run": RunOptions,
    "impairments": Impairments,
    "membership": Membership,
}


@dataclass(frozen=True)
class Experiment:
    """All options of a run."""

    network: NetworkOptions = field(default_factory=NetworkOptions)
    problem: ProblemOptions = field(default_factory=ProblemOptions)
    run: RunOptions = field(default_factory=RunOptions)
    impairments: Impairments = field(default_factory=Impairments)
    membership: Membership = field(default_factory=Membership)

    def __post_init__(self) -> None:
        if self.problem.optimum and self.run.non_convex:
            raise InputError("a non-convex problem has no one optimum to measure errors against. Leave out --optimum.")
        if self.problem.optimum and not self.run.reference:
            raise InputError("--optimum is what errors are measured against, which --no-reference stops. Drop one.")
        measured = self.run.measure or self.problem.test or self.run.batch_size or self.run.non_convex
        if self.run.measure_every and not measured:
            raise InputError("--measure-every does nothing without --measure or --test. Add one of those.")
        if self.run.engine == "local" and self.membership.survive:
            raise InputError(
                "--survive needs ranks, as one process cannot outlive itself. Use --engine mpi, or --crash."
            )
        if self.run.engine == "local" and self.impairments.takes_time:
            raise InputError(
                "delays, bandwidth, stalls, slow nodes and asynchrony happen in real time between ranks. "
                "Use --engine mpi, or leave them out."
            )

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any], where: str = "an experiment") -> Self:
        """Build from the flat keys that flags and TOML files share."""
        f.require_known_keys(values, (name for kind in SECTIONS.values() for name in kind.names()), where)
        for defaults in (_model_defaults, _batch_defaults):
            values = dict(values) | {key: value for key, value in defaults(values).items() if values.get(key) is None}
        sections: dict[str, Any] = {name: kind.from_mapping(values) for name, kind in SECTIONS.items()}
        return cls(**sections)

    def to_mapping(self) -> dict[str, Any]:
        """The flat keys that are set, as plain lists, tables and values."""
        sections = dataclasses.asdict(self).values()
        return _plain({key: value for section in sections for key, value in section.items()})

    def on_nodes(self, nodes: int) -> Self:
        return dataclasses.replace(self, network=dataclasses.replace(self.network, nodes=nodes))

    def changed(self, **values: Any) -> Self:
        return self.from_mapping(overridden(self.to_mapping(), values))


def _model_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """A method that is named without --epochs gets exact gradients, as on any other problem."""
    if not values.get("model"):
        return {}
    batch_size = MODEL_BATCH if values.get("epochs") or not values.get("method") else None
    # The paper's weights mix half as fast, which spectral steps need and training does not.
    weights = "metropolis" if batch_size or values.get("batch_size") else "paper"
    return {"non_convex": True, "l2": 0.0, "intercept": False, "batch_size": batch_size, "weights": weights}


def _batch_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """Noise keeps most methods from any tolerance, so a run in batches goes by its length."""
    if not values.get("batch_size"):
        return {}
    if values.get("epochs") or all(values.get(end) is None for end in ("iterations", "tol", "target_error")):
        return {"tol": 0, "epochs": DEFAULT_EPOCHS, "iterations": ENDLESS}
    return {"tol": 0}


def overridden(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Apply overrides. Setting an option also removes one that would otherwise stand in its place."""
    hidden = {"target_error": "tol", "graph_sequence": "graph"}
    merged = {key: value for key, value in values.items() if hidden.get(key) not in overrides} | dict(overrides)
    if "seed" in overrides and "seed_costs" not in overrides:
        merged["seed_costs"] = True
    if overrides.get("reference") is False and "full_reference" not in overrides:
        merged.pop("full_reference", None)
    if isinstance(values.get("node"), list) and "node" in overrides:
        # --slow-node says one thing about one node, and must not undo the rest of the [[node]] tables.
        merged["node"] = [*values["node"], *overrides["node"]]
    return merged


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None and item != ()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
