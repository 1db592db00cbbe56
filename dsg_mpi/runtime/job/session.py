"""One process's part in a job, from set-up to results. Every rank runs this; see `coordinator` for rank 0's work."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.comm.groups.base import Group, OnRoot
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import is_code, split_settings
from dsg_mpi.core.usercode import load_object, source_file
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.launch.threads import at_most
from dsg_mpi.methods.schedules import Scheduled
from dsg_mpi.results.interim import Interim
from dsg_mpi.results.model import Result, Results
from dsg_mpi.runtime.checkpoints.fingerprint import fingerprint, object_prints
from dsg_mpi.runtime.checkpoints.store import EPOCH_FILE, folder_of
from dsg_mpi.runtime.job.model import Callback, Client, Interrupted, Job
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.runner import Outcome, Runner
from dsg_mpi.runtime.setup.assemble import Setup, given_optimum, set_up
from dsg_mpi.runtime.setup.hosts import survey_hosts
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Choice, Plan, find_methods, make_plan, make_plans
from dsg_mpi.runtime.solver.collect import collect
from dsg_mpi.runtime.solver.solver import Monitor, Solver

if TYPE_CHECKING:
    from dsg_mpi.results.folder import OutputFolder
    from dsg_mpi.runtime.job.coordinator import Coordinator


def execute(job: Job, group: Group, client: Client, request: StopRequest) -> Results:
    """Set a job up, run each of its methods, and store the results. Every process of the group must call it."""
    with open_session(job, group, client) as session:
        if job.output:
            if (job.output.overwrite or job.output.resume) and (signal := group.allreduce(lambda: request.signal, max)):
                raise Interrupted(signal)  # Nothing has run yet, so the folder's present contents are kept.
            session.prepare_folder(resume=job.output.resume)
        with request.listening():
            session.allow_deaths()
            for plan in session.plans:
                if session.run(plan, request).status == "interrupted":
                    break
            return session.conclude()


@contextmanager
def open_session(job: Job, group: Group, client: Client) -> Iterator["Session"]:
    with ExitStack() as stack:
        yield Session(job, group, client, stack)


class Session:
    """Building it does all the set-up, and raises for any bad input. Nothing is written before `prepare_folder`."""

    def __init__(self, job: Job, group: Group, client: Client, stack: ExitStack) -> None:
        self._job, self._group, self._client, self._stack = job, group, client, stack
        if job.experiment.membership.survive:
            from dsg_mpi.launch.ulfm import require_ulfm

            group.each(require_ulfm)
        listener = Listener() if group.rank else client.make_listener()
        folder = group.on_root(lambda: _claim_folder(job, stack))
        hosts = survey_hosts(group)
        stack.enter_context(at_most(hosts.threads(group.host, listener.note)))

        setup = set_up(group, job.experiment, job.objects, hosts.names, listener)
        self.experiment, self.instance = setup.experiment, setup.instance
        choices = find_methods(self.instance, job.objects)
        self._runner = _choose_runner(job, setup, choices, listener)
        group.alike(lambda: self._runner.require_suited(self.instance, [choice.method for choice in choices]))
        self.plans = make_plans(self.instance, choices, listener)
        given = given_optimum(setup, job.objects)
        self.optimum = self.instance.problem.find_optimum(self.instance.start, self.instance.options, given, listener)

        def coordinate() -> "Coordinator":
            from dsg_mpi.runtime.job.coordinator import Coordinator

            assert setup.layout
            schema = self.instance.problem.schema
            return Coordinator(self.experiment, job.output, folder, setup.layout, schema, listener, client)

        self._coordinator = OnRoot(group, coordinate)
        self._outcomes: list[Outcome] = []

    def prepare_folder(self, *, resume: bool) -> None:
        """Clear the results folder, or with `resume`, load its newest complete checkpoints."""
        folder, verified = self._coordinator.ask(lambda coordinator: coordinator.open_folder()), False
        if resume or self.experiment.run.checkpoint:
            labels = [plan.label for plan in self.plans]
            verified = self._runner.open_checkpoints(folder, labels, self.instance, self.identity(), resume=resume)
        self._coordinator.ask(lambda coordinator: coordinator.begin_storing(verified=verified))

    def identity(self) -> dict[str, Any]:
        """Return what must be unchanged for stored work to be continued."""
        experiment, instance = self.experiment, self.instance
        names = [split_settings(name)[0] for name in experiment.run.method]
        files = [*instance.problem.files, *filter(None, map(source_file, filter(is_code, names)))]
        spans = [plan.method.span for plan in self.plans if isinstance(plan.method, Scheduled)]

        def own() -> dict[str, Any]:
            of_files = fingerprint(experiment, instance, files)
            of_objects = object_prints(experiment, instance, self.optimum, self._job.objects)
            return of_files | of_objects | {"span": max(spans, default=0)}

        with np.errstate(all="ignore"):
            return self._group.each(own)

    def allow_deaths(self) -> None:
        """Call it when set-up is over. From here on, --survive lets any rank die."""
        if self.experiment.membership.survive:
            from dsg_mpi.runtime.job.succession import Succession

            self._coordinator = Succession(self._coordinator, self._runner, self._client, self._stack, self._keep_all)

    def run(self, plan: Plan, request: StopRequest) -> Result:
        """Run one method, and have the coordinator store its result."""

        def store_interim(figures: Callable[[], Interim]) -> None:
            if coordinator := self._coordinator.here:
                coordinator.keep_interim(figures(), plan, self.instance, self.optimum)

        store = store_interim if self._job.output else None
        result, optimum = outcome = self._runner.run(self.instance, plan, self.optimum, request, store)
        self._outcomes.append(outcome)
        self._without_timeout(lambda coordinator: coordinator.keep(result, self.instance, optimum))
        return result

    def _keep_all(self, coordinator: "Coordinator") -> None:
        for result, optimum in self._outcomes:
            coordinator.keep(result, self.instance, optimum)

    def variant(self, choice: Choice, impairments: Impairments | None = None, **options: Any) -> tuple[Instance, Plan]:
        """Plan another run on the same costs in this process, as a sweep does. Raise if the method does not suit."""
        instance = replace(self.instance, options=replace(self.instance.options, **options))
        if impairments and instance.topology:
            from dsg_mpi.runtime.setup.layout import with_node_numbers

            numbered = with_node_numbers(impairments, instance.topology.graph)
            instance = replace(instance, network=replace(instance.network, impairments=numbered))
        self._runner.require_suited(instance, [choice.method])
        return instance, make_plan(choice, instance)

    def run_variant(self, choice: Choice, request: StopRequest, **options: Any) -> Result:
        """Make such a run, and store nothing."""
        # With a copy, the errors of one run do not depend on whether an earlier one helped to find the optimum.
        return self._runner.run(*self.variant(choice, **options), copy.copy(self.optimum), request).result

    def conclude(self) -> Results:
        """Deliver the results. The coordinator gets all of them, and the other ranks the figures and the model."""
        self._without_timeout(lambda coordinator: coordinator.deliver())
        # This is a phase of its own, so that a successor does not deliver the results again if plotting is cut short.
        self._without_timeout(lambda coordinator: coordinator.plot())
        results = self._shared([outcome.result for outcome in self._outcomes])
        self._coordinator.dismiss()
        return self._coordinator.here.results if self._coordinator.here else results

    def report_on(self, solver: Solver, notices: Notices) -> Result:
        """Return the present result of a solver that the caller advances."""
        result = collect(solver, notices)
        self._without_timeout(lambda coordinator: coordinator.keep(result, solver.instance, solver.optimum))
        results = self._shared([result])
        return (self._coordinator.here.results if self._coordinator.here else results).runs[0]

    def _shared(self, runs: list[Result]) -> Results:
        """Return these runs with what the coordinator knows of the whole experiment."""
        about, optimum, model = self._coordinator.ask(attrgetter("results.about", "results.optimum", "results.model"))
        return Results(about, runs, optimum=optimum, model=model)

    def _without_timeout(self, work: Callable[["Coordinator"], None]) -> None:
        """Writing files and plots may take long, and the other ranks must not take that for a frozen rank."""
        with self._group.without_timeout():
            self._coordinator.ask(work)


def _claim_folder(job: Job, stack: ExitStack) -> "OutputFolder | None":
    """This comes first in set-up, so that a folder in use is refused before any data is read."""
    if not job.output:
        return None
    from dsg_mpi.results.folder import OutputFolder

    folder = OutputFolder(job.output.folder, overwrite=job.output.overwrite or job.output.resume)
    stack.callback(folder.release)
    return folder


def _choose_runner(job: Job, setup: Setup, choices: Sequence[Choice], listener: Listener) -> Runner:
    # Nodes that died in a stored run stay dead, even if it is resumed with --no-survive.
    resumed = job.output.folder if job.output and job.output.resume else None
    files = [folder_of(resumed, choice.label) / EPOCH_FILE for choice in choices] if resumed else []
    if setup.experiment.membership.flag or (
        files and setup.instance.group.broadcast(lambda: any(map(Path.exists, files)))
    ):
        from dsg_mpi.runtime.recovery.runner import RecoveringRunner

        if job.callback:
            setup.instance.group.refuse(
                "a callback sees all nodes at one iteration, which nodes that die or join do not share. "
                "Leave out the callback, or --crash, --join and --survive."
            )
        return RecoveringRunner(setup, listener)
    return Runner(listener, [_callback_monitor(job.callback, job, setup.instance.group)] if job.callback else [])


def _callback_monitor(callback: Callback, job: Job, group: Group) -> Monitor:
    from dsg_mpi.runtime.monitors.callback import CallbackMonitor

    if job.experiment.run.private:
        group.refuse("a callback gathers every node's state on rank 0, gradients too. Leave out it or --private.")
    return CallbackMonitor(group.on_root(lambda: load_object(callback.function, job.objects)), callback.every)
