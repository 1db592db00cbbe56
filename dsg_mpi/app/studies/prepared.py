"""Run several variations of one experiment on the same instance, in this process or on real ranks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dsg_mpi.app.jobs.remote import execute_on_new_ranks
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import Objects, look_up
from dsg_mpi.inputs.network import make_topology
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.problems.loading.costs import load_costs
from dsg_mpi.results.model import Result
from dsg_mpi.results.sweeps.goal import COSTS
from dsg_mpi.runtime.job.model import Client, Interrupted, Job
from dsg_mpi.runtime.job.session import open_session
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.measures import measure_names
from dsg_mpi.runtime.setup.plan import Plan, find_method


class PreparedInstance:
    """One graph and one set of costs, with the optimum found once for all runs. The constructor checks the input."""

    def __init__(self, experiment: Experiment, request: StopRequest, objects: Objects | None = None) -> None:
        if request.signal:
            raise Interrupted(request.signal)
        if experiment.membership.survive:
            raise InputError("a sweep compares runs on the same nodes, which --survive cannot promise. Use --crash.")
        self._request, self._objects, listener = request, objects or {}, Listener()
        # Delays need ranks, but the rest of such an experiment can still be checked here.
        on_ranks = experiment.run.engine == "mpi"
        impairments = Impairments() if on_ranks else experiment.impairments
        here = replace(experiment, run=replace(experiment.run, engine="local"), impairments=impairments)
        with open_session(Job(here, self._objects), Group(), Client(lambda: listener)) as session:
            self._session = session
        self._impairments = experiment.impairments if on_ranks else None
        topology = session.instance.topology
        assert topology
        self.nodes, self.spectral_gap = session.instance.view.size, topology.known_gap
        self.error_kind = session.optimum.error_kind
        self.experiment = experiment.on_nodes(self.nodes)
        self.notes = [note for note in listener.notes if not note.startswith("Network:")]

    @property
    def lipschitz(self) -> float:
        return self._session.instance.constant("lipschitz")

    def figures(self) -> list[str]:
        """Return the names of the costs, errors and measures that a run on this instance will have."""
        instance, optimum = self._session.instance, self._session.optimum
        options, test = instance.options, instance.problem.test
        names = [name for name in COSTS if name != "epochs" or options.batch_size] + ["consensus_error"]
        if options.reference and (options.observer or not options.change_every):
            names += ["error"] if optimum.error_rule else ["error", "worst_error"]
            names += ["tracking_error", "regret"] if options.change_every else []
        names += measure_names(instance, optimum) if options.observer else []
        names += [f"{whose}test_{test.score}" for whose in ("", "worst_", "mean_")] if test else []
        return list(dict.fromkeys(names))

    def identity(self) -> dict[str, Any]:
        """Return a fingerprint of the inputs: the network, the costs, the held-out rows and the files' contents."""
        return self._session.identity() | {"options": {}}

    def plan(self, method: str, **options: Any) -> Plan:
        """Return the plan for this method, or raise if the method or the options do not suit this instance."""
        return self._session.variant(find_method(method, self._objects), self._impairments, **options)[1]

    def run(self, method: str, **options: Any) -> Result:
        """Run one method in this process, with some of the run's options changed."""
        if self._request.signal:
            raise Interrupted(self._request.signal)
        result = self._session.run_variant(find_method(method, self._objects), self._request, **options)
        if result.status == "interrupted":
            raise Interrupted(self._request.signal)
        return result


def declares_non_convex(experiment: Experiment, objects: Objects) -> bool:
    """Return whether a user's costs say that they are non-convex, which decides what a sweep compares."""
    network = experiment.network
    topology = make_topology(experiment, None, look_up(network.graph, objects), look_up(network.weights, objects))
    view = topology.view(range(topology.graph.size))
    given = load_costs(Group(), experiment, objects, view, Notices())
    return any(cost.non_convex for cost in given.costs)


def run_on_ranks(experiment: Experiment, objects: Objects, launching: Mapping[str, Any]) -> tuple[list[Result], int]:
    """Return the runs that finished, and the signal that cut the others short, or 0."""
    job = Job(experiment.changed(engine="mpi"), objects)
    try:
        return execute_on_new_ranks(job, Listener(), dict(launching), saves=True).runs, 0
    except Interrupted as interruption:
        runs = interruption.results.runs if interruption.results else []
        return [run for run in runs if run.status != "interrupted"], interruption.signal
