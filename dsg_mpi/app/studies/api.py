"""Run a sweep from Python."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from dsg_mpi.app.jobs.dispatch import raising_signals
from dsg_mpi.app.keywords import AnyMethod, Progress, RunKeywords
from dsg_mpi.app.option_docs import lists_options
from dsg_mpi.app.studies.design import NO_CHECKPOINTS
from dsg_mpi.app.studies.execution import run_sweep
from dsg_mpi.app.studies.progress import StudyProgress
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.types import File
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.sweep_results import SweepResults
from dsg_mpi.runtime.job.model import Interrupted, Output


@lists_options(RunKeywords.__annotations__.keys() - NO_CHECKPOINTS.keys())
def sweep(
    experiment: File | None = None,
    *,
    methods: "AnyMethod | Sequence[AnyMethod] | None" = None,
    steps: str | float | Iterable[str | float] | None = None,
    seeds: int | str | Iterable[int] | None = None,
    graphs: str | Sequence[Any] | Mapping[str, Any] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    best_by: str | None = None,
    jobs: int | None = None,
    out: File | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress = "auto",
    **options: Unpack[RunKeywords],
) -> SweepResults:
    """Run a grid of methods, settings and seeds, and find each method's best setting, as `dsg-mpi sweep` does.

    Some defaults differ from those of `run`, which are listed below. The engine is "local", a run makes at most
    20,000 iterations, and with exact gradients and a reference optimum `target_error` is 1e-6 unless `tol` is given.

    Parameters
    ----------
    experiment : str or path, optional
        A TOML file of options, which the keywords override. It may have a table [vary].
    methods : str, Method or sequence of them, optional
        Another name for `method`. With exact gradients, the default is tracking, nids and auto.
    steps : str, float or iterable of them, optional
        Numbers, multiples of 1/L such as "0.5/L", "default", or ranges such as "0.1/L..2/L", which rise by factors
        of √2. The default is "0.0078125/L..16/L", or "0.025..6.4" for a non-convex problem with batches.
    seeds : int, str or iterable of int, optional
        A count, so that 10 means the seeds 0 to 9, or else the seeds themselves.
    graphs : str, sequence or dict, optional
        Families, files or networkx graphs. A dictionary gives them names.
    vary : dict, optional
        The values to try for each key. Each value of an option makes a case of its own. A method's setting, given
        as KEY or METHOD.KEY, is tuned like the step.
    best_by : str, optional
        What chooses the best setting: a cost of reaching the accuracy ("rounds", "iterations", "gradients", "epochs",
        "bytes" or "time"), or a last value, such as "error", "worst_error", "worst_test_accuracy", "tracking_error"
        or a measure's name. The least wins, except for an accuracy or after "max:". With a last value, runs have a
        fixed length unless `tol` or `target_error` is given.
    jobs : int, optional
        The number of processes for the local engine. The default is one per core.
    out : str or path, optional
        A folder for the results. Without it, nothing is written.
    overwrite : bool, default False
        Replace earlier results in `out`.
    resume : bool, default False
        Make only the runs that the sweep in `out` lacks.
    progress : {"auto", "bar", "lines", "off"}, default "auto"
        How to show progress on standard error. With "off", warnings become Python warnings.
    **options
        The options of `run`, as listed under Other Parameters. A sweep keeps no checkpoints.

    Returns
    -------
    SweepResults
        Every run, and each method's best setting in each case.

    Other Parameters
    ----------------
    {options}

    Examples
    --------
    >>> import dsg_mpi
    >>> steps = ["0.1/L", "1/L", "9/L"]
    >>> found = dsg_mpi.sweep(nodes=4, graph="ring", methods="nids", steps=steps, jobs=1, progress="off")
    >>> found.best[0].step
    '1/L'
    """
    if out is None and (resume or overwrite):
        raise InputError(f"`{'resume' if resume else 'overwrite'}` needs a folder. Pass `out` too.")
    if resume and overwrite:
        raise InputError("`resume` keeps the finished runs, and `overwrite` removes them. Pass only one.")
    if methods is not None and "method" in options:
        raise InputError("`methods` is another name for `method`. Pass only one.")
    axes = {"method": methods, "steps": steps, "seeds": seeds, "graphs": graphs, "vary": vary, "best_by": best_by}
    keywords = {**options, **{key: value for key, value in axes.items() if value is not None}}
    output = None if out is None else Output(Path(out), overwrite, resume)
    display, request = (
        StudyProgress(progress, silent=progress == "off"),
        StopRequest(is_command=False, saves=out is not None),
    )
    with raising_signals():
        outcome = run_sweep(Path(experiment) if experiment else None, keywords, output, jobs, display, request)
        if signal := outcome.signal or request.signal:
            raise Interrupted(signal)
    return outcome.results
