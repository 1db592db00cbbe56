"""Run experiments from Python."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from dsg_mpi.app.jobs.dispatch import dispatch
from dsg_mpi.app.jobs.keywords import describe, one_method_job, with_callback
from dsg_mpi.app.keywords import Progress, RunKeywords, SolveOptions
from dsg_mpi.app.option_docs import lists_options
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.types import File
from dsg_mpi.problems.costs.base import Cost
from dsg_mpi.results.model import Result, Results
from dsg_mpi.runtime.job.model import Job, Output
from dsg_mpi.runtime.listener import Listener, WarningListener

if TYPE_CHECKING:
    import networkx as nx
    from mpi4py import MPI

    from dsg_mpi.problems.coupled.participant import Participant
    from dsg_mpi.results.sweep_results import SweepResults
    from dsg_mpi.runtime.monitors.callback import CallbackView


@lists_options(RunKeywords.__annotations__)
def run(
    experiment: File | None = None,
    *,
    out: File | None = None,
    overwrite: bool = False,
    resume: bool = False,
    plot: bool = True,
    progress: Progress = "auto",
    callback: "Callable[[CallbackView], object] | str | None" = None,
    callback_every: int | None = None,
    **options: Unpack[RunKeywords],
) -> Results:
    """Run methods on a problem over a network, as `dsg-mpi run` does.

    With the default `engine="mpi"` this starts one rank per node, or under a launcher joins the ranks that exist.

    Parameters
    ----------
    experiment : str or path, optional
        A TOML file of options, which the keywords override.
    out : str or path, optional
        A folder for the results and the checkpoints. Without it, nothing is written.
    overwrite : bool, default False
        Replace earlier results in `out`.
    resume : bool, default False
        Continue the run in `out`. Options that are not given are taken from there.
    plot : bool, default True
        Write convergence.png into `out`.
    progress : {"auto", "bar", "lines", "off"}, default "auto"
        How to show progress on standard error. With "off", warnings become Python warnings.
    callback : callable, optional
        It is called with a view that has `method`, `iteration`, `iterates` of shape (n, d) and `state`. Returning True
        ends that method, with the status "stopped". It runs in this process; under a launcher, on rank 0.
    callback_every : int, default 1
        The iterations between calls. The first call is at iteration 0.
    **options
        Each flag of `dsg-mpi run`, as listed under Other Parameters. Where a flag takes a file or a name, the keyword
        also takes the object itself: a networkx graph, a matrix, a data frame, a pair (X, y), a method or a function.

    Returns
    -------
    Results
        Each method's `Result`, by the method's name.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    InputError
        For bad input. It is found before the first iteration.
    RunError
        For a fault during the run, such as a silent neighbour.

    Examples
    --------
    >>> import dsg_mpi
    >>> methods = ["auto", "nids@step=0.5/L"]
    >>> results = dsg_mpi.run(nodes=8, graph="ring", method=methods, engine="local", progress="off")
    >>> [result.status for result in results.values()]
    ['converged', 'converged']
    """

    def make_job() -> Job:
        if out is None:
            needing = {"resume": resume, "overwrite": overwrite}
            needing |= {name: bool(options.get(name)) for name in ("checkpoint_every", "checkpoint_seconds")}
            if name := next(filter(needing.get, needing), None):
                raise InputError(f"`{name}` needs a folder. Pass `out` too.")
            return Job(*describe(Path(experiment) if experiment else None, options))
        file = Path(experiment) if experiment else None
        return Job(
            *describe(file, options, resumed=Path(out) if resume else None), Output(Path(out), overwrite, resume, plot)
        )

    results = dispatch(
        lambda: with_callback(make_job(), callback, callback_every),
        {**options, "out": out},
        functools.partial(_listener, progress),
    )
    if callable(model := options.get("model")):
        results._remember(model)
    return results


def _listener(progress: Progress) -> Listener:
    if progress == "off":
        return WarningListener()
    from dsg_mpi.app.console import Console

    return Console(progress)


def load(folder: File) -> "Results | SweepResults":
    """Read the results that a run or a sweep has stored, with this release or an earlier one.

    Parameters
    ----------
    folder : str or path
        What `out` or `--out` named, or what `save` was given.

    Returns
    -------
    Results or SweepResults
        The same as the call that wrote the folder returned. If a run is still going or was killed, the method that
        had not ended has the status "running" or "unfinished", and the history that had been stored.

    Examples
    --------
    >>> import tempfile, dsg_mpi
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dsg_mpi.run(nodes=3, method="nids", engine="local", out=folder, plot=False, progress="off")
    ...     dsg_mpi.load(folder)["nids"].status
    'converged'
    """
    from dsg_mpi.results.model import read_results_so_far
    from dsg_mpi.results.sweeps.files import holds_sweep

    if holds_sweep(Path(folder)):
        from dsg_mpi.results.sweep_results import read_sweep

        return read_sweep(Path(folder))
    return read_results_so_far(Path(folder))


@lists_options(SolveOptions.__annotations__)
def solve(
    cost: "Cost | Participant",
    graph: "nx.Graph | File | None",
    *,
    comm: "MPI.Intracomm",
    callback: "Callable[[CallbackView], object] | str | None" = None,
    callback_every: int | None = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimize the sum of the ranks' costs, from inside your own MPI program.

    Every rank of `comm` calls it, and is one node. Bad input raises InputError on every rank, and Ctrl-C raises
    KeyboardInterrupt. Any other exception during the iterations aborts the job, since the other ranks cannot go on.

    Parameters
    ----------
    cost : Cost or Participant
        This rank's own cost.
    graph : networkx.Graph, str or path
        The network, a family's name or a file. Only rank 0's is used, so other ranks may pass None.
    comm : mpi4py.MPI.Intracomm
        The ranks that take part, such as `world()`.
    callback : callable, optional
        It is called with a view that has `method`, `iteration`, `iterates` of shape (n, d) and `state`. Returning True
        ends that method, with the status "stopped". It runs in this process; under a launcher, on rank 0.
    callback_every : int, default 1
        The iterations between calls. The first call is at iteration 0.
    **options
        As listed under Other Parameters. Rank 0's are used, but each rank may pass its own vector as `start`.

    Returns
    -------
    Result
        The same figures on every rank. Only rank 0 gets the iterates and the history.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    Save this as a script, and start it with `mpiexec -n 8 python script.py`. Without a launcher it has one node.

    >>> import dsg_mpi
    >>> comm = dsg_mpi.world()
    >>> dsg_mpi.solve(dsg_mpi.paper_cost(comm.rank), "ring", comm=comm, method="auto").status
    'converged'
    """
    fixed = {"costs": lambda rank, size: cost, "graph": graph, "engine": "mpi", "placement": "rank"}
    return _one_method(fixed, options, comm, callback, callback_every)


@lists_options(SolveOptions.__annotations__)
def simulate(
    costs: Sequence["Cost | Participant"],
    graph: "nx.Graph | File",
    *,
    callback: "Callable[[CallbackView], object] | str | None" = None,
    callback_every: int | None = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimize the sum of the costs with all nodes in this process. It needs no MPI.

    Parameters
    ----------
    costs : sequence of Cost or Participant
        One per node.
    graph : networkx.Graph, str or path
        The network, a family's name or a file.
    callback : callable, optional
        It is called with a view that has `method`, `iteration`, `iterates` of shape (n, d) and `state`. Returning True
        ends that method, with the status "stopped". It runs in this process; under a launcher, on rank 0.
    callback_every : int, default 1
        The iterations between calls. The first call is at iteration 0.
    **options
        As listed under Other Parameters.

    Returns
    -------
    Result
        The solution, the figures and the history.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import networkx as nx
    >>> from dsg_mpi import paper_cost, simulate
    >>> simulate([paper_cost(node) for node in range(8)], nx.cycle_graph(8), method="nids").status
    'converged'
    """
    return _one_method({"costs": costs, "graph": graph, "engine": "local"}, options, None, callback, callback_every)


def _one_method(
    fixed: dict[str, Any], options: SolveOptions, comm: "MPI.Intracomm | None", callback: Any, every: int | None
) -> Result:
    def make_job() -> Job:
        return with_callback(one_method_job(fixed, options, SolveOptions.__annotations__), callback, every)

    return dispatch(make_job, {**options, **fixed}, WarningListener, comm).runs[0]
