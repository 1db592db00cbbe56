"""Run a sweep from Python."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from dsg_mpi.app.jobs.dispatch import raising_signals
from dsg_mpi.app.keywords import AnyMethod, Progress, RunKeywords
from dsg_mpi.app.studies.conduct import conduct
from dsg_mpi.app.studies.progress import Tally
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.types import File
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.sweep_results import SweepResults
from dsg_mpi.runtime.job.model import Interrupted, Output


def sweep(
    experiment: File | None = None,
    *,
    methods: "AnyMethod | Sequence[AnyMethod] | None" = None,
    steps: str | float | Iterable[str | float] | None = None,
    seeds: int | str | Iterable[int] | None = None,
    graphs: str | Sequence[Any] | Mapping[str, Any] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    jobs: int | None = None,
    out: File | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress = "auto",
    **options: Unpack[RunKeywords],
) -> SweepResults:
    """Run a grid and find each method's best setting, as `dsg-mpi sweep` does. The other keywords are `run`'s.

    `seeds` is a count or a list. `vary` gives values for options, each of which makes a case of its own, and
    for settings of methods (KEY or METHOD.KEY), which are tuned like the step. Nothing is written unless `out`
    names a folder; `resume` makes the runs that it lacks. `jobs` is the number of processes, by default one a core.

    >>> found = sweep(nodes=4, graph="ring", methods="nids", steps=["0.1/L", "1/L", "9/L"], jobs=1, progress="off")
    >>> found.best[0].step
    '1/L'
    """
    if out is None and (resume or overwrite):
        raise InputError(f"`{'resume' if resume else 'overwrite'}` needs a folder. Pass `out` too.")
    if resume and overwrite:
        raise InputError("`resume` keeps the finished runs, and `overwrite` removes them. Pass only one.")
    if methods is not None and "method" in options:
        raise InputError("`methods` is another name for `method`. Pass only one.")
    axes = {"method": methods, "steps": steps, "seeds": seeds, "graphs": graphs, "vary": vary}
    keywords = {**options, **{key: value for key, value in axes.items() if value is not None}}
    output = None if out is None else Output(Path(out), overwrite, resume)
    tally, request = Tally(progress, silent=progress == "off"), StopRequest(is_command=False, saves=out is not None)
    with raising_signals():
        ending = conduct(Path(experiment) if experiment else None, keywords, output, jobs, tally, request)
        if signal := ending.signal or request.signal:
            raise Interrupted(signal)
    return ending.results
