"""An experiment: all groups of options together, and the defaults and checks that span several groups."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.membership import Membership
from dsg_mpi.core.options.network import NetworkOptions
from dsg_mpi.core.options.problem import MODEL_BATCH, PROBLEMS, ProblemOptions
from dsg_mpi.core.options.run import DEFAULT_EPOCHS, DEFAULT_SAMPLES, ENDLESS, RunOptions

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
        if self.run.private and (cause := self._against_privacy()):
            raise InputError(f"--private cannot be used with {cause}, or leave out --private.")
        if self.run.change_every and (flag := self.membership.flag or (self.problem.optimum and "--optimum")):
            raise InputError(f"--change-every cannot be used with {flag}, which assumes fixed costs. Leave one out.")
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
        if self.run.audit and self.membership.survive:
            raise InputError(
                "--audit cannot vouch for --survive, as a killed rank takes its record of MPI calls with it. "
                "Use --crash, or pass --no-audit."
            )
        if self.run.engine == "local" and self.impairments.takes_time:
            raise InputError(
                "delays, bandwidth, stalls, slow nodes and asynchrony happen in real time between ranks. "
                "Use --engine mpi, or leave them out."
            )

    def _against_privacy(self) -> str | None:
        """Return what would take data or gradients off the graph's links, with the start of a cure."""
        run, problem = self.run, self.problem
        if run.engine == "local":
            return "--engine local or a sweep: one process then holds all the data. Make one run with --engine mpi"
        if problem.data and not problem.file_per_node:
            return "data that rank 0 reads and deals out. Give each node a file of its own, as in 'sites/{rank}.csv'"
        if flag := self.membership.flag:
            return f"{flag}: reports could not pass a node that is down. Leave that out"
        if run.full_reference or (not problem.optimum and (run.target_error or "objective-gap" in run.measure)):
            return "an option that needs the optimum: seeking it sums gradients on rank 0. Use --tol, give --optimum"
        if "gradient-norm" in run.measure:
            return "--measure gradient-norm: it sums gradients on rank 0. Measure the objective"
        return None

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any], where: str = "an experiment") -> Self:
        """Build from the flat keys that flags and TOML files share."""
        f.require_known_keys(values, (name for kind in SECTIONS.values() for name in kind.names()), where)
        for defaults in (_change_defaults, _model_defaults, _batch_defaults, _encoding_defaults):
            values = dict(values) | {key: value for key, value in defaults(values).items() if values.get(key) is None}
        sections: dict[str, Any] = {name: kind.from_mapping(values) for name, kind in SECTIONS.items()}
        return cls(**sections)

    def to_mapping(self) -> dict[str, Any]:
        """Return the flat keys that are set, with plain lists, dictionaries and values."""
        sections = dataclasses.asdict(self).values()
        return _plain({key: value for section in sections for key, value in section.items()})

    def on_nodes(self, nodes: int) -> Self:
        """Return a copy with this number of nodes."""
        return dataclasses.replace(self, network=dataclasses.replace(self.network, nodes=nodes))

    def changed(self, **values: Any) -> Self:
        """Return a copy with these options overridden."""
        return self.from_mapping(overridden(self.to_mapping(), values))


def _change_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that --change-every implies. Such a run never converges, so it goes by its length."""
    try:
        return {"tol": 0, "iterations": DEFAULT_SAMPLES * f.integer(1)(values.get("change_every"))}
    except ValueError:
        return {}  # The option is not set, or its own check will report it.


def _model_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that --model implies. A method that is named without --epochs gets exact gradients."""
    if not values.get("model"):
        return {}
    batch_size = MODEL_BATCH if values.get("epochs") or not values.get("method") else None
    # The paper's weights mix half as fast, which spectral steps need and training does not.
    weights = "metropolis" if batch_size or values.get("batch_size") else "paper"
    defaults = {"non_convex": True, "l2": 0.0, "intercept": False, "batch_size": batch_size, "weights": weights}
    return defaults | ({"scale_labels": True} if is_model_regression(values) else {})


def is_model_regression(values: Mapping[str, Any]) -> bool:
    """Return whether these options train a PyTorch model on numeric labels."""
    return bool(values.get("model")) and str(values.get("problem")).strip().lower() in ("ridge", "huber")


def _encoding_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    return {"reference_levels": True} if is_linear_without_l2(values) else {}


def is_linear_without_l2(values: Mapping[str, Any]) -> bool:
    """Return whether these options fit a linear model to data with --l2 0."""
    try:
        without_l2 = float(values["l2"]) == 0
    except (KeyError, TypeError, ValueError, OverflowError):
        return False
    return without_l2 and str(values.get("problem")).strip().lower() in PROBLEMS[1:] and not values.get("model")


def _batch_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that --batch-size implies. Noise keeps most methods from a tolerance, so none is set."""
    if not values.get("batch_size"):
        return {}
    if values.get("epochs") or all(values.get(end) is None for end in ("iterations", "tol", "target_error")):
        return {"tol": 0, "epochs": DEFAULT_EPOCHS, "iterations": ENDLESS}
    return {"tol": 0}


def overridden(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values with overrides applied. Overriding an option drops a value that would take precedence."""
    hidden = {"target_error": "tol", "graph_sequence": "graph", "site_names": "data"}
    merged = {key: value for key, value in values.items() if hidden.get(key) not in overrides} | dict(overrides)
    if "seed" in overrides and "seed_costs" not in overrides:
        merged["seed_costs"] = True
    if overrides.get("reference") is False and "full_reference" not in overrides:
        merged.pop("full_reference", None)
    if isinstance(values.get("node"), list) and "node" in overrides:
        # --slow-node says one thing about one node, and must not undo the rest of the [[node]] tables.
        tables, added = Impairments(node=values["node"]).node, Impairments(node=overrides["node"]).node
        # A resumed run is often given its options again, and that must not count as a change.
        is_repeated = tables[len(tables) - len(added) :] == added
        merged["node"] = values["node"] if is_repeated else [*values["node"], *overrides["node"]]
    return merged


def _plain(value: Any) -> Any:
    """Return a value with lists for tuples, and without the keys that are not set."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None and item != ()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
