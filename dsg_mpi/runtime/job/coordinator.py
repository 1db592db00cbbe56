"""Rank 0's own part in a job: it holds the whole network, the results and their folder."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dsg_mpi import __version__
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.memory import LOCAL_NODE_BYTES, available_memory, require_room
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import look_up
from dsg_mpi.graphs.build import Topology
from dsg_mpi.inputs.data.shard import Schema
from dsg_mpi.inputs.files.messages import counted
from dsg_mpi.inputs.network import make_topology
from dsg_mpi.results.folder import OutputFolder
from dsg_mpi.results.model import Result, Results
from dsg_mpi.results.store import read_results, write_experiment, write_plot, write_results
from dsg_mpi.runtime.job.model import Job
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.assemble import Share
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.shares import place_nodes, shares


class Coordinator:
    results: Results  # from the first method's end on
    topology: Topology
    model: Schema | None = None

    def __init__(self, job: Job, listener: Listener, stack: ExitStack, *, seize: bool = False) -> None:
        self._experiment, self._output, self._listener = job.experiment, job.output, listener
        self._local = job.experiment.run.engine == "local"
        self._folder: OutputFolder | None = None
        self._runs: dict[str, Result] = {}
        self._placement: dict[str, Any] = {}
        if job.output:
            overwrite = job.output.overwrite or job.output.resume or seize
            self._folder = OutputFolder(job.output.folder, overwrite=overwrite, seize=seize)
            stack.callback(self._folder.release)

    @classmethod
    def first(cls, job: Job, ranks: int, listener: Listener, stack: ExitStack) -> Self:
        network, local = job.experiment.network, job.experiment.run.engine == "local"
        if local and network.nodes:
            require_room(
                network.nodes * LOCAL_NODE_BYTES, available_memory(), f"{network.nodes:,} nodes in one process"
            )
        lead = cls(job, listener, stack)
        graph, weights = look_up(network.graph, job.objects), look_up(network.weights, job.objects)
        lead.topology = make_topology(job.experiment, None if local else ranks, graph, weights)
        return lead

    def will(self) -> tuple[Any, ...]:
        """What `heir` needs of the set-up."""
        folder = self._folder.path.absolute() if self._folder else None
        return folder, self._placement, self._listener.notes, self._runs, self.model

    @classmethod
    def heir(cls, job: Job, topology: Topology, will: tuple[Any, ...], listener: Listener, stack: ExitStack) -> Self:
        folder, *rest = will
        lead = cls(job._replace(output=job.output and job.output._replace(folder=folder)), listener, stack, seize=True)
        lead.topology, (lead._placement, listener.notes, lead._runs, lead.model) = topology, rest
        return lead

    @property
    def holds_folder(self) -> bool:
        return not self._folder or self._folder.lock.is_held

    def place(self, hosts: Sequence[str]) -> list[int] | None:
        """Return the node of each rank, if that is not the rank's own number."""
        self._placement = place_nodes(self.topology.graph, hosts, self._experiment)
        self._describe_network()
        return self._placement.get("node_of_rank")

    def _describe_network(self) -> None:
        graph, gap, placement = self.topology.graph, self.topology.known_gap, self._placement
        links = counted(len(graph.keys), "one-way link") if graph.directed else counted(len(graph.keys) // 2, "link")
        for note in self.topology.notes:
            self._listener.note(note)
        self._listener.note(
            f"Network: {counted(graph.size, 'node')}, {links}" + (f", spectral gap {gap:.3g}." if gap else ".")
        )
        if placement["hosts"] > 1:
            self._listener.note(
                f"On {placement['hosts']} hosts, {placement['crossing_share']:.0%} of the links cross between hosts "
                f"({placement['crossing_share_in_rank_order']:.0%} in rank order)."
            )

    def shares(self) -> Iterator[Share]:
        return shares(self.topology, self._experiment.impairments, local=self._local)

    def open_folder(self) -> Path:
        assert self._folder and self._output
        if not self._output.resume:
            self._folder.clear()
        return self._folder.path.absolute()

    def begin_storing(self, experiment: Experiment, *, verified: bool) -> None:
        """`verified` says that some checkpoint showed the problem to be unchanged."""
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
        write_experiment(folder, experiment.to_mapping())

    def keep(self, result: Result, instance: Instance) -> None:
        self._runs[result.method] = result
        graph, reference = self.topology.graph, instance.reference
        edges = np.column_stack([graph.senders, graph.receivers])[(graph.senders < graph.receivers) | graph.directed]
        options = replace(instance.options, iterations=self._experiment.run.iterations)  # not what --epochs came to
        about = {
            "version": __version__,
            "experiment": replace(self._experiment, run=options).on_nodes(graph.size).to_mapping(),
            "network": {
                "nodes": graph.size,
                "links": len(edges),
                "directed": graph.directed,
                "diameter_bound": graph.diameter_bound,
                "spectral_gap": self.topology.known_gap,
                **self._placement,
            },
            "dimension": instance.start.shape[1],
            "error_kind": instance.error_kind,
            "reference_uncertainty": reference and reference.uncertainty / reference.scale,
            "optimal_objective": instance.optimal_objective,
            "mpi": None if self._local else _mpi_library(),
            "notes": self._listener.notes,
            **(instance.coupling.about if instance.coupling else {}),
        }
        runs = list(self._runs.values())
        optimum = reference and reference.x
        if result.parts and len(result.parts[0]["nodes"]) < graph.size:
            optimum, about["reference_uncertainty"] = result.optimum, None
            about["optimal_objective"] = result.parts[0]["optimal_objective"] if len(result.parts) == 1 else None
        self.results = Results(about, runs, graph.labels, edges, graph.positions, optimum, self.model)
        if self._folder:
            write_results(self._folder.path, self.results)

    def conclude(self) -> None:
        self._listener.conclude(self.results, self._folder.path if self._folder else None)

    def plot(self) -> None:
        if self._folder and self._output and self._output.plot:
            write_plot(self._folder.path, self.results)


def _mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"
