"""Run experiments from Python."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from dsg_mpi.app.jobs.dispatch import dispatch
from dsg_mpi.app.jobs.keywords import describe
from dsg_mpi.app.keywords import File, Progress, RunKeywords, SolveOptions
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.problems.costs.base import Cost
from dsg_mpi.results.model import Result, Results
from dsg_mpi.runtime.job.model import Job, Output
from dsg_mpi.runtime.listener import Listener, Warner

if TYPE_CHECKING:
    import networkx as nx
    from mpi4py import MPI

    from dsg_mpi.problems.coupled.participant import Participant
    from dsg_mpi.results.sweeps.results import SweepResults


def run(
    experiment: File | None = None,
    *,
    out: File | None = None,
    overwrite: bool = False,
    resume: bool = False,
    plot: bool = True,
    progress: Progress = "auto",
    **options: Unpack[RunKeywords],
) -> Results:
    """Run methods on a problem over a network, as `dsg-mpi run` does. Each flag is a keyword.

    `experiment` is a TOML file, which the keywords override. Nothing is written unless `out` names a
    folder; `resume` continues the run in it, and takes the other options from there.
    With the default `engine="mpi"` this starts one rank for each node, or under a launcher joins the ranks that exist.

    >>> results = run(nodes=8, graph="ring", method=["auto", "nids@step=0.5/L"], engine="local", progress="off")
    >>> [result.status for result in results.values()]
    ['converged', 'converged']
    """

    def make_job() -> Job:
        if out is None:
            needing = {"resume": resume, "overwrite": overwrite}
            needing |= {name: bool(options.get(name)) for name in ("checkpoint_every", "checkpoint_seconds")}
            for name in filter(needing.get, needing):
                raise InputError(f"`{name}` needs a folder. Pass `out` too.")
            return Job(*describe(Path(experiment) if experiment else None, options))
        file = Path(experiment) if experiment else None
        return Job(
            *describe(file, options, resumed=Path(out) if resume else None), Output(Path(out), overwrite, resume, plot)
        )

    results = dispatch(make_job, {**options, "out": out}, functools.partial(_listener, progress))
    if callable(model := options.get("model")):
        results._remember(model)
    return results


def _listener(progress: Progress) -> Listener:
    if progress == "off":
        return Warner()
    from dsg_mpi.app.console import Console

    return Console(progress)


def load(folder: File) -> "Results | SweepResults":
    """Read the folder that a run, a sweep, or the `save` of either's results wrote."""
    from dsg_mpi.results.store import read_results
    from dsg_mpi.results.sweeps.files import holds_sweep

    if holds_sweep(Path(folder)):
        from dsg_mpi.results.sweeps.store import read_sweep

        return read_sweep(Path(folder))
    return read_results(Path(folder))


def solve(
    cost: "Cost | Participant",
    graph: "nx.Graph | File | None",
    *,
    comm: "MPI.Intracomm",
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimize the sum of the ranks' costs. Every rank of `comm` calls it, with its own cost.

    Each rank may also pass its own vector as `start`. The graph and the other options are rank 0's.
    Bad input raises InputError on every rank, and Ctrl-C
    KeyboardInterrupt. Any other exception during the iterations aborts the job, since the other
    ranks cannot go on.
    """
    fixed = {"costs": lambda rank, size: cost, "graph": graph, "engine": "mpi", "placement": "rank"}
    return _one_method(fixed, options, comm)


def simulate(
    costs: Sequence["Cost | Participant"], graph: "nx.Graph | File", **options: Unpack[SolveOptions]
) -> Result:
    """Minimize the sum of `costs`, one for each node, in this process. It needs no MPI.

    >>> import networkx as nx
    >>> from dsg_mpi import paper_cost
    >>> simulate([paper_cost(node) for node in range(8)], nx.cycle_graph(8), method="nids").status
    'converged'
    """
    return _one_method({"costs": costs, "graph": graph, "engine": "local"}, options, None)


def _one_method(fixed: dict[str, Any], options: SolveOptions, comm: "MPI.Intracomm | None") -> Result:
    keywords = {**options, **fixed}

    def make_job() -> Job:
        require_known_keys(options, SolveOptions.__annotations__, "dsg-mpi")
        if fixed["graph"] is None:
            raise InputError("the graph is a NoneType. Give a networkx graph, a family's name or a file.")
        job = Job(*describe(None, keywords))
        if len(job.experiment.run.method) > 1:
            raise InputError("this function runs one method. Use dsg_mpi.run to compare several.")
        return job

    return dispatch(make_job, keywords, Warner, comm).runs[0]
