"""Step a method by hand, from the user's own loop."""

import copy
import numbers
from collections.abc import Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from dsg_mpi.app.jobs.dispatch import share_job
from dsg_mpi.app.jobs.keywords import one_method_job
from dsg_mpi.app.jobs.rank_options import warned
from dsg_mpi.app.jobs.ranks import abort_unless_shared, join
from dsg_mpi.app.keywords import SolveOptions
from dsg_mpi.app.option_docs import lists_options
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import ENDLESS
from dsg_mpi.core.options.types import File
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.schedules import Scheduled
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.job.model import Client, Job
from dsg_mpi.runtime.job.session import open_session
from dsg_mpi.runtime.listener import WarningListener
from dsg_mpi.runtime.monitors.standard import standard_monitors
from dsg_mpi.runtime.solver import solver as driver

if TYPE_CHECKING:
    import networkx as nx
    from mpi4py import MPI

    from dsg_mpi.comm.groups.mpi import MpiGroup

# These assume that the run's length, costs and nodes are known in advance.
UNSUITED = {
    "iterations": "Pass the count to `step`",
    "epochs": "Pass the count of iterations to `step`",
    "target_error": "Use `tol`, or look at `result().relative_error`",
    "optimum": "Compare `x` with it yourself",
    "change_every": "Call `update`",
    "prediction": "Call `update` with the cost that you predict",
    "crash": "Use dsg_mpi.solve or dsg_mpi.run",
    "join": "Use dsg_mpi.solve or dsg_mpi.run",
    "survive": "Use dsg_mpi.solve or dsg_mpi.run",
}
ITERATIONS_UNINTERRUPTED = 8
KEYWORDS = [name for name in SolveOptions.__annotations__ if name not in UNSUITED]


@lists_options(KEYWORDS)
class Solver:
    """A method that is set up once, and then advanced by your own loop.

    It drives the same code as `run`, so stepping gives the same iterates. With `comm`, every rank builds it with its
    own cost, and makes the same calls in the same order. `step` and `update` send only the method's own messages.

    Parameters
    ----------
    cost : Cost or Participant, or a sequence of them
        With `comm`, this rank's cost. Without it, one cost per node, and all nodes are in this process.
    graph : networkx.Graph, str or path
        The network, a family's name or a file. With `comm`, only rank 0's is used.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that take part, one per node.
    **options
        As listed under Other Parameters. Here `tol` is 0 and `observer` is False unless you give them. With an
        observer the result has a history, without errors, and each `step` ends in a collective call.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import dsg_mpi
    >>> def costs(readings):
    ...     return [dsg_mpi.quadratic_cost([[1.0]], [reading]) for reading in readings]
    >>> with dsg_mpi.Solver(costs([1, 2, 3]), "path", method="auto") as solver:
    ...     solver.step(100)
    ...     solver.update(costs([4, 5, 6]))
    ...     solver.step(100)
    ...     solver.x.round(4).ravel().tolist()
    [5.0, 5.0, 5.0]
    """

    def __init__(
        self,
        cost: Any,
        graph: "nx.Graph | File | None",
        *,
        comm: "MPI.Intracomm | None" = None,
        **options: Unpack[SolveOptions],
    ) -> None:
        keywords: dict[str, Any] = {"tol": 0, "observer": False, **options}
        fixed = {"costs": cost, "graph": graph, "engine": "local"}
        if comm is not None:
            fixed |= {"costs": lambda rank, size: cost, "engine": "mpi", "placement": "rank"}
        self._has_changed = self._is_closed = self._was_cut_short = False
        with ExitStack() as stack:
            self._ranks: MpiGroup | None = None if comm is None else stack.enter_context(join(comm))
            if self._ranks:
                job, ignored = share_job(self._ranks, lambda: _job(fixed, keywords), keywords | fixed, has_comm=True)
            else:
                job, ignored = _job(fixed, keywords), []
            client = Client(lambda: warned(WarningListener(), ignored))
            self._session = session = stack.enter_context(open_session(job, self._ranks or Group(), client))
            instance, (plan,) = session.instance, session.plans
            if isinstance(plan.method, Scheduled) and plan.method.span:
                instance.group.refuse("this schedule needs the run's length. Use @schedule=sqrt, or a constant step.")
            # The history has no errors, because an update would leave them measured against an old optimum.
            monitors = standard_monitors(instance, Optimum(), None)
            with np.errstate(all="ignore"):
                self._solver = driver.Solver(instance, plan, session.optimum, StopRequest(), monitors, driver.Origin())
            self._stack = stack.pop_all()

    @np.errstate(all="ignore")
    def step(self, iterations: int = 1) -> None:
        """Make so many iterations, or fewer if the nodes decide that they have converged or diverged.

        Without `comm`, Ctrl-C during several iterations waits for the end of one, so that stepping can go on later.

        Parameters
        ----------
        iterations : int, default 1
            With `comm`, every rank must give the same number.

        Raises
        ------
        RunError
            On every rank, if the iterates had already diverged. Also if an exception has cut an iteration short.
        """
        solver = self._solver
        if self._is_closed or self._was_cut_short or solver.status or type(iterations) is not int or iterations < 0:
            self._require_can_step(iterations)
        until, is_interrupted = solver.iteration + int(iterations), False
        try:
            if self._ranks or iterations <= 1:  # Setting a signal's handler takes about as long as an iteration.
                solver.advance(until)
            else:
                is_interrupted = self._advance_until_interrupted(until)
        except BaseException as error:
            self._give_up(error)
            raise
        if is_interrupted:
            raise KeyboardInterrupt

    def _advance_until_interrupted(self, until: int) -> bool:
        """Advance, and return whether Ctrl-C ended that between two iterations."""
        solver, request = self._solver, StopRequest(is_command=False, saves=False)
        with request.listening():
            while solver.iteration < until and not (solver.status or request.signal):
                solver.advance(min(until, solver.iteration + ITERATIONS_UNINTERRUPTED))
        return bool(request.signal)

    def _give_up(self, error: BaseException) -> None:
        """An exception has left the state half changed. Going on from it could lead to a wrong point."""
        self._was_cut_short = True
        if self._ranks:
            abort_unless_shared(self._ranks, error)

    def _require_can_step(self, iterations: object) -> None:
        self._require_whole()
        if not isinstance(iterations, numbers.Integral) or int(iterations) < 0:
            raise InputError(f"`step` takes a whole number of iterations from 0 up, not {iterations!r}.")
        if self._solver.status == "diverged":
            error = RunError("the iterates have diverged. `result().advice` says what to change.")
            error.shared = True
            raise error

    def _require_whole(self) -> None:
        self._require_open()
        if self._was_cut_short:
            raise RunError("an exception cut an iteration short. To go on, make a new Solver with `start=solver.x`.")

    def _require_open(self) -> None:
        if self._is_closed:
            raise InputError("this Solver is closed. Use it inside its `with` block.")

    @np.errstate(all="ignore")
    def update(self, cost: Any) -> None:
        """Go on with other costs. The method keeps its state, and shared resources keep their prices.

        If a cost is refused, this process keeps its present ones, and can go on. A constant step stays as it was
        chosen for the first costs.

        Parameters
        ----------
        cost : Cost or Participant, or a sequence of them
            As for the constructor. With `comm`, every rank must call this, even if its own cost is the same as before.
        """
        self._require_whole()
        problem = self._solver.instance.problem
        problem.require_changeable("`update`")
        given = [cost] if self._ranks else cost
        if not isinstance(given, Sequence) or len(given) != len(problem.costs):
            raise InputError(f"without `comm`, `update` takes a list of {len(problem.costs)} costs, one per node.")
        try:
            changed = problem.with_costs(given, self._solver.instance.start)
        except Exception:
            if self._ranks:  # Other ranks may have taken their new costs, and all must restart their votes alike.
                self._change_to(problem)
            raise
        self._change_to(changed)

    def _change_to(self, problem: Problem) -> None:
        self._has_changed = True
        try:
            self._solver.change_costs(problem)
        except BaseException as error:
            self._give_up(error)
            raise

    @np.errstate(all="ignore")
    def result(self) -> Result:
        """Return the result so far, for the present costs. This sends the same messages as the end of a run.

        Returns
        -------
        Result
            Its status is "max_iterations" unless the nodes have stopped by themselves.
        """
        self._require_open()
        solver, notices = self._solver, Notices() if self._solver.instance.group.rank else WarningListener()
        if self._has_changed:
            from dsg_mpi.runtime.monitors.changes import present_optimum

            solver.optimum, self._has_changed = present_optimum(solver, notices), False
        solver.advance(solver.iteration)  # Before the first step, this records the starting point.
        return copy.deepcopy(self._session.report_on(solver, notices))

    @property
    def x(self) -> Floats:
        """A copy of the iterate, or of the prices of shared resources: (d,) on a rank, and (n, d) in one process."""
        return self._solver.state.x.copy()

    @property
    def state(self) -> Any:
        """A copy of the method's `State` for the nodes of this process. For shared resources it has `allocation`."""
        return copy.deepcopy(self._solver.state)

    @property
    def iteration(self) -> int:
        """The iterations made so far."""
        return self._solver.iteration

    @property
    def rounds(self) -> int:
        """The communication rounds made so far."""
        return self._solver.node.rounds

    @property
    def stopped(self) -> bool:
        """Whether the nodes have decided that they converged or diverged. It takes `result` to confirm convergence."""
        return self._solver.status is not None

    def close(self) -> None:
        """Finish the messages in flight, and free the communicators. Leaving a `with` block calls this."""
        if not self._is_closed:
            self._is_closed = True
            self._solver.node.close()
            self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or not self._ranks or getattr(error, "shared", False):
            self.close()
        # Otherwise the other ranks may not be here, and closing would wait for them.
        self._is_closed = True


def _job(fixed: dict[str, Any], keywords: dict[str, Any]) -> Job:
    if name := next((name for name in UNSUITED if name in keywords), None):
        raise InputError(f"a Solver takes no `{name}`. {UNSUITED[name]}.")
    # A limit on the iterations keeps batches from implying a number of epochs.
    job = one_method_job(fixed | {"iterations": ENDLESS}, keywords, KEYWORDS)
    if "objective-gap" in job.experiment.run.measure:
        raise InputError("a Solver records no objective gap, as its costs may change. Measure the objective.")
    return job
