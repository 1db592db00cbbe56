"""The coordinator's part in a job: it holds the results and their folder. It is rank 0, or a successor to it."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.version import __version__
from dsg_mpi.graphs.build import Topology
from dsg_mpi.inputs.data.shard import Schema
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.results.folder import OutputFolder
from dsg_mpi.results.interim import INTERIM_FILE, Interim, write_interim
from dsg_mpi.results.model import Result, Results, read_results
from dsg_mpi.results.store import write_experiment, write_plot, write_results
from dsg_mpi.runtime.job.model import Client, Output
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.layout import Layout
from dsg_mpi.runtime.setup.plan import Plan
from dsg_mpi.runtime.solver.collect import parameters_of


class CoordinatorState(NamedTuple):
    """What a successor needs if the coordinator dies, beside the replicated inputs."""

    experiment: Experiment
    output: Output | None  # with the folder's absolute path
    placement: dict[str, Any]
    schema: Schema | None
    notes: list[str]
    runs: dict[str, Result]  # those that a resumed folder already held


class Coordinator:
    results: Results  # It exists once the first method has ended.

    def __init__(
        self,
        experiment: Experiment,
        output: Output | None,
        folder: OutputFolder | None,
        layout: Layout,
        schema: Schema | None,
        listener: Listener,
        client: Client,
    ) -> None:
        self._experiment, self._output, self._folder = experiment, output, folder
        self._layout, self._schema, self._listener, self._client = layout, schema, listener, client
        self._runs: dict[str, Result] = {}

    def state(self) -> CoordinatorState:
        """Return the set-up state that a successor needs if the coordinator dies."""
        output = self._output._replace(folder=self._folder.path.absolute()) if self._output and self._folder else None
        notes = self._listener.notes
        return CoordinatorState(self._experiment, output, self._layout.placement, self._schema, notes, self._runs)

    @classmethod
    def successor(
        cls, state: CoordinatorState, topology: Topology, listener: Listener, client: Client, stack: ExitStack
    ) -> Self:
        """Take over from a coordinator that has died, and seize its folder."""
        folder = None
        if state.output:
            folder = OutputFolder(state.output.folder, overwrite=True, seize=True)
            stack.callback(folder.release)
        layout, listener.notes = Layout(topology, state.placement), state.notes
        coordinator = cls(state.experiment, state.output, folder, layout, state.schema, listener, client)
        coordinator._runs = state.runs
        return coordinator

    @property
    def holds_folder(self) -> bool:
        return not self._folder or self._folder.lock.is_held

    def open_folder(self) -> Path:
        """Clear the folder unless it is being resumed, and return its path."""
        assert self._folder and self._output
        if not self._output.resume:
            self._folder.clear()
        return self._folder.path.absolute()

    def begin_storing(self, *, verified: bool) -> None:
        """Write the experiment's file. `verified` says that some checkpoint showed the problem to be unchanged."""
        assert self._folder
        folder = self._folder.path
        if (folder / "summary.json").exists():
            if not verified:
                raise InputError(
                    f"{folder} holds results but no sound checkpoint of these methods, so resuming would replace "
                    f"them unchecked. Start again with `dsg-mpi run {folder}/experiment.toml`."
                )
            with suppress(InputError):  # A method's stored result stands until the method is reached again.
                self._runs = {run.method: replace(run, signal=None) for run in read_results(folder, warn=False).runs}
        write_experiment(folder, self._experiment.to_mapping())

    def keep(self, result: Result, instance: Instance, optimum: Optimum) -> None:
        """Add a method's result, and write all results so far."""
        self._runs[result.method] = result
        graph, edges = self._layout.topology.graph, self._edges()
        about = self._about(instance, optimum, len(edges))
        x = optimum.reference.x if optimum.reference else None
        if result.parts and len(result.parts[0]["nodes"]) < graph.size:
            # Nodes are missing, so the whole network's optimum is not what the errors refer to.
            x, about["reference_uncertainty"] = result.optimum, None
            about["optimal_objective"] = result.parts[0]["optimal_objective"] if len(result.parts) == 1 else None
        self.results = Results(about, list(self._runs.values()), graph.labels, edges, graph.positions, x, self._schema)
        if self._folder:
            write_results(self._folder.path, self.results)
            (self._folder.path / INTERIM_FILE).unlink(missing_ok=True)

    def keep_interim(self, interim: Interim, plan: Plan, instance: Instance, optimum: Optimum) -> None:
        """Write how far the running method is. A run goes on even if that fails."""
        assert self._folder
        graph, edges = self._layout.topology.graph, self._edges()
        fixed = {"method": plan.label, "exact": plan.exact, "constants": plan.constants}
        interim = interim._replace(figures=interim.figures | fixed | {"parameters": parameters_of(plan.method)})
        results = Results(self._about(instance, optimum, len(edges)), [], graph.labels, edges, graph.positions)
        with suppress(RunError):
            write_interim(self._folder.path, interim, results)

    def _edges(self) -> Ints:
        graph = self._layout.topology.graph
        return np.column_stack([graph.senders, graph.receivers])[(graph.senders < graph.receivers) | graph.directed]

    def _about(self, instance: Instance, optimum: Optimum, links: int) -> dict[str, Any]:
        topology = self._layout.topology
        return {
            "version": __version__,
            "experiment": self._experiment.to_mapping(),
            "network": {
                "nodes": topology.graph.size,
                "links": links,
                "directed": topology.graph.directed,
                "diameter_bound": topology.graph.diameter_bound,
                "spectral_gap": topology.known_gap,
                **self._layout.placement,
            },
            "dimension": instance.problem.dimension,
            "error_kind": optimum.error_kind,
            "reference_uncertainty": optimum.uncertainty,
            "optimal_objective": optimum.objective,
            "mpi": instance.group.library,
            "notes": self._listener.notes,
            **instance.problem.about,
        }

    def deliver(self) -> None:
        self._client.receive(self.results, self._folder.path if self._folder else None)

    def plot(self) -> None:
        if self._folder and self._output and self._output.plot:
            write_plot(self._folder.path, self.results)
