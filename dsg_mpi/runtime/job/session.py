"""One process's part in a job, from set-up to results. Every rank runs this; rank 0's own work is in `lead`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.groups.root import OnRoot
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import is_code, split_settings
from dsg_mpi.core.usercode import source_file
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.launch.threads import at_most
from dsg_mpi.methods.schedules import Scheduled
from dsg_mpi.problems.gradients import prepare_sampling
from dsg_mpi.problems.identical_costs import warn_if_identical
from dsg_mpi.problems.loading.costs import load_problem
from dsg_mpi.problems.loading.regularizers import with_regularizers
from dsg_mpi.problems.reference.optimum import find_optimum
from dsg_mpi.results.model import Result, Results
from dsg_mpi.runtime.checkpoints.fingerprint import fingerprint, object_prints
from dsg_mpi.runtime.checkpoints.store import EPOCH_FILE, Checkpoints, folder_of
from dsg_mpi.runtime.job.model import Interrupted, Job
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.runner import run_method
from dsg_mpi.runtime.setup.assemble import assemble
from dsg_mpi.runtime.setup.convexity import with_convexity
from dsg_mpi.runtime.setup.hosts import survey_hosts
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Choice, Plan, make_plan, make_plans, with_method

if TYPE_CHECKING:
    from dsg_mpi.runtime.job.coordinator import Coordinator
    from dsg_mpi.runtime.recovery.checkpoints import Eras


def execute(job: Job, group: Group, make_listener: Callable[[], Listener], request: StopRequest) -> Results:
    """Every process of the group calls it. Only rank 0 makes a listener, and whoever takes its place."""
    with open_session(job, group, make_listener) as session:
        if job.output:
            if (job.output.overwrite or job.output.resume) and (signal := group.allreduce(lambda: request.signal, max)):
                raise Interrupted(signal)  # Nothing has run, so what is in the folder is worth more.
            session.prepare_folder(resume=job.output.resume)
        with request.listening():
            session.brace()
            for plan in session.plans:
                if session.run(plan, request).status == "interrupted":
                    break
            return session.conclude()


@contextmanager
def open_session(job: Job, group: Group, make_listener: Callable[[], Listener]) -> Iterator["Session"]:
    with ExitStack() as stack:
        yield Session(job, group, make_listener, stack)


class Session:
    """Building it does all the set-up, and raises for any bad input. Nothing is written before `prepare_folder`."""

    def __init__(self, job: Job, group: Group, make_listener: Callable[[], Listener], stack: ExitStack) -> None:
        if job.experiment.membership.survive:
            from dsg_mpi.launch.ulfm import require_ulfm

            group.each(require_ulfm)
        listener = Listener() if group.rank else make_listener()

        def take_lead() -> "Coordinator":
            from dsg_mpi.runtime.job.coordinator import Coordinator

            return Coordinator.first(job, group.size, listener, stack)

        self._group, self._listener, self._lead = group, listener, OnRoot(group, take_lead)
        self._objects, self._job, self._make_listener, self._stack = job.objects, job, make_listener, stack
        hosts = survey_hosts(group)
        stack.enter_context(at_most(hosts.threads(group.host, listener.note)))
        if nodes := self._lead.ask(lambda lead: lead.place(hosts.names)):
            group.renumber(nodes[group.rank])
        (share,) = self._lead.scatter(lambda lead: lead.shares())
        self.experiment = job.experiment.on_nodes(share.view.size)

        problem = load_problem(group, self.experiment, job.objects, share.view, listener)
        self._problem = with_regularizers(group, self.experiment.problem, share.view, problem, listener)
        self.experiment = with_convexity(group, self.experiment, self._problem, listener)
        self.experiment = with_method(self.experiment, self._problem, directed=share.view.directed)
        topology = None
        if lead := self._lead.here:
            topology, lead.model = lead.topology, self._problem.schema
        self.instance = assemble(group, self.experiment, job.objects, share, self._problem, topology, listener)
        warn_if_identical(self.instance, self.experiment.problem.problem, job.objects, listener)
        if self.experiment.run.batch_size:
            prepare_sampling(self.instance, listener)
        self._neighbours = share.neighbours
        if self.experiment.membership.flag:
            self._enlist()
        self.plans = make_plans(self.instance, job.objects, listener)
        find_optimum(self.instance, self.experiment.problem.optimum, job.objects, listener)
        self._checkpoints: dict[str, Checkpoints | Eras] = {}
        self._runs: list[Result] = []

    def _enlist(self) -> None:
        from dsg_mpi.runtime.recovery.runner import enlist

        self.instance.crew = enlist(self.instance, self.experiment.membership, self._neighbours, self._listener)

    def brace(self) -> None:
        """Set-up is over. From here on, --survive lets any rank die."""
        if self.experiment.membership.survive:
            from dsg_mpi.runtime.job.succession import Succession

            self._lead = Succession(self._lead, self.instance, self._job, self._runs, self._make_listener, self._stack)

    def prepare_folder(self, *, resume: bool) -> None:
        """Clear the results folder; or with `resume`, load its newest complete checkpoints."""
        folder = self._lead.ask(lambda lead: lead.open_folder())
        if resume or self.experiment.run.checkpoint:
            self._find_checkpoints(folder, resume=resume)
        verified = any(each.verified for each in self._checkpoints.values())
        self._lead.ask(lambda lead: lead.begin_storing(self.experiment, verified=verified))

    def identity(self) -> dict[str, Any]:
        """What must be unchanged for stored work to be continued."""
        names = [split_settings(name)[0] for name in self.experiment.run.method]
        files = [*self._problem.files, *filter(None, map(source_file, filter(is_code, names)))]

        def of_objects() -> dict[str, Any]:
            spans = [plan.method.span for plan in self.plans if isinstance(plan.method, Scheduled)]
            return object_prints(self.experiment, self.instance, self._objects) | {"span": max(spans, default=0)}

        with np.errstate(all="ignore"):
            return self._group.each(lambda: fingerprint(self.experiment, self.instance, files) | of_objects())

    def _find_checkpoints(self, folder: Path, *, resume: bool) -> None:
        identity, kind = self.identity(), cast("type[Checkpoints | Eras]", Checkpoints)
        eras = [folder_of(folder, plan.label) / EPOCH_FILE for plan in self.plans]
        if resume and not self.instance.crew and self._group.broadcast(lambda: any(map(Path.exists, eras))):
            self._enlist()  # with --no-survive, whoever has died stays dead
        if self.instance.crew:
            from dsg_mpi.runtime.recovery import eras as of_eras

            kind = of_eras.Eras
        for plan in self.plans:
            checkpoints = self._checkpoints[plan.label] = kind(folder, plan.label, self.instance, identity)
            if resume:
                checkpoints.find(self._listener.note)
            else:
                checkpoints.remove_all()  # Rank 0 cannot clear the disks of other hosts.

    def run(self, plan: Plan, request: StopRequest) -> Result:
        checkpoints = self._checkpoints.get(plan.label)
        result = run_method(self.instance, plan, self._listener, request=request, checkpoints=checkpoints)
        self._runs.append(result)
        self._unhurried(lambda lead: lead.keep(result, self.instance))
        return result

    @property
    def spectral_gap(self) -> float | None:
        return self._lead.ask(lambda lead: lead.topology.known_gap)

    @property
    def error_kind(self) -> str | None:
        return self.instance.error_kind

    def constant(self, name: str) -> float:
        return self.instance.constant(name)

    def variant(self, choice: Choice, impairments: Impairments | None = None, **options: Any) -> tuple[Instance, Plan]:
        """Another run on the same costs and optimum, as a study in one process makes. Raises if it does not suit."""
        instance = replace(self.instance, options=replace(self.instance.options, **options))
        if impairments and instance.topology:
            from dsg_mpi.comm.network.faults import with_ranks

            instance.impairments = with_ranks(impairments, instance.topology.graph)
        return instance, make_plan(choice, instance)

    def conclude(self) -> Results:
        """Rank 0 gets all of the results, and the other ranks the figures and the model."""
        self._unhurried(lambda lead: lead.conclude())
        self._unhurried(lambda lead: lead.plot())  # Apart, so that a rank which takes over does not print again.
        about, optimum, model = self._lead.ask(lambda lead: attrgetter("about", "optimum", "model")(lead.results))
        self._lead.dismiss()
        return self._lead.here.results if self._lead.here else Results(about, self._runs, optimum=optimum, model=model)

    def _unhurried(self, work: Callable[["Coordinator"], None]) -> None:
        """Rank 0 may take its time over files and plots without being taken for frozen."""
        with self._group.without_timeout():
            self._lead.ask(work)
