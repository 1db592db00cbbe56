"""Run a sweep for the command or for Python: check it, make the runs that are lacking, and store them."""

import json
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dsg_mpi.app.jobs.keywords import launch_options
from dsg_mpi.app.studies.design import design
from dsg_mpi.app.studies.inspection import inspect_sweep, require_unchanged
from dsg_mpi.app.studies.pool import pack, rows_from_workers
from dsg_mpi.app.studies.progress import StudyProgress
from dsg_mpi.app.studies.sweep import Runner, Sweep, rows_on_ranks
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import integer
from dsg_mpi.core.options.references import PYTHON
from dsg_mpi.core.parallel import usable_cores
from dsg_mpi.core.version import __version__
from dsg_mpi.inputs.experiment_file import upgraded
from dsg_mpi.launch.environment import is_one_of_many_copies
from dsg_mpi.launch.mpiexec import find_launcher
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.launch.threads import at_most
from dsg_mpi.results import sweep_store
from dsg_mpi.results.folder import OutputFolder
from dsg_mpi.results.sweep_results import SweepResults
from dsg_mpi.results.sweeps.best import seed_warnings
from dsg_mpi.results.sweeps.rows import Row, pairs
from dsg_mpi.runtime.job.model import Interrupted, Output

MOST_JOBS = 4096


class SweepOutcome(NamedTuple):
    results: SweepResults
    folder: Path | None
    signal: int  # the signal that stopped the runs, or 0


def run_sweep(
    file: Path | None,
    keywords: Mapping[str, Any],
    output: Output | None,
    jobs: Any,
    display: StudyProgress,
    request: StopRequest,
) -> SweepOutcome:
    """Run or resume a sweep. With `output`, each run is stored as soon as it has finished."""
    if is_one_of_many_copies():
        raise InputError("a sweep is one process, which starts any ranks itself. Run it without mpiexec.")
    launching = launch_options(keywords)
    with ExitStack() as stack:
        stack.enter_context(request.listening())
        # This process uses one BLAS thread as the workers do, since the number of threads changes the rounding.
        stack.enter_context(at_most(1))
        folder = earlier = None
        if output:
            overwrite = output.overwrite or output.resume
            folder = OutputFolder(output.folder, overwrite=overwrite, names=sweep_store.FILES, stem="sweep")
            stack.callback(folder.release)
            earlier = sweep_store.read_unfinished(folder.path) if output.resume else None
        if earlier:
            earlier.about["experiments"] = {name: upgraded(each) for name, each in earlier.about["experiments"].items()}
        if earlier and not (file or keywords.keys() - launching.keys()):
            sweep = _stored_sweep(earlier.about)
        else:
            stored_choice = {"best_by": earlier.about.get("best_by")} if earlier else {}
            sweep = design(file, stored_choice | dict(keywords), request)
            if earlier:
                sweep = _with_stored_encoding(sweep, earlier.about["experiments"])
        if sweep.options.engine == "mpi":
            find_launcher(launching.get("launcher"))
        notes, inputs = inspect_sweep(sweep, request)
        about = {"version": __version__, "status": "unfinished", "measure": sweep.goal.column}
        # Going through JSON makes this comparable with what an earlier sweep has stored.
        about = json.loads(json.dumps(about | sweep.to_json() | {"notes": notes, "inputs": inputs}))
        if earlier:
            require_unchanged(earlier.about, about)
            if sweep.best_by != earlier.about.get("best_by"):  # Raise if the earlier runs lack that figure.
                SweepResults(earlier.about, earlier.numbered).best_by(sweep.best_by or sweep.goal.heading)
        rows = dict(earlier.numbered) if earlier else {}
        lacking = [number for number in range(sweep.size) if number not in rows]
        for note in notes:
            if note.startswith("Warning: "):
                display.warn(note.removeprefix("Warning: "))
            else:
                display.note(note)
        workers, source = _row_source(sweep, lacking, jobs, launching, display, request)
        about["jobs"] = max(workers, earlier.about["jobs"] if earlier else 1)

        if request.signal:
            raise Interrupted(request.signal)  # Nothing has run yet, so the folder's earlier results are kept.
        if folder:
            if not earlier:
                sweep_store.clear(folder)
            sweep_store.write_sweep(folder.path, SweepResults(about, rows))
        # One row stands for all with the same measures, in the order in which the CSV's header has them.
        first_rows = list({tuple(rows[n].measures): rows[n] for n in sorted(rows)}.values())
        stopped = 0
        display.start(sweep.size, "runs", len(rows))
        try:
            with closing(source):
                for number, row in source:
                    if folder:
                        sweep_store.add_run(folder.path, about, number, row, first_rows)
                    rows[number] = row
                    display.advance(
                        f"{', '.join([row.case, f'seed {row.seed}', row.method, *pairs(row.tuning)])}: {row.status}"
                    )
        except Interrupted as interruption:
            stopped = interruption.signal
        finally:
            display.finish()
            status = "finished" if len(rows) == sweep.size else "interrupted" if stopped else "unfinished"
            results = SweepResults(about | {"status": status}, rows)
            if folder:
                sweep_store.write_sweep(folder.path, results)
        for warning in seed_warnings(results.best):
            display.warn(warning)
        return SweepOutcome(results, folder.path if folder else None, stopped)


def _with_stored_encoding(sweep: Sweep, stored: Mapping[str, Any]) -> Sweep:
    """Return the sweep with each case's data encoded as its release began to. No keyword or flag can say that."""
    cases = []
    for case in sweep.cases:
        options = stored.get(case.name, {})
        earlier = {name: False for name in ("scale_labels", "reference_levels") if options.get(name) is False}
        cases.append(replace(case, experiment=case.experiment.changed(**earlier)) if earlier else case)
    return replace(sweep, cases=cases)


def _stored_sweep(about: Mapping[str, Any]) -> Sweep:
    """Return the sweep that sweep.json describes."""
    if f"{PYTHON}:" in json.dumps(about["experiments"]):
        raise InputError(
            "this sweep was given Python objects, which are not stored. "
            "Call dsg_mpi.sweep with the same arguments again, and add resume=True."
        )
    return Sweep.from_json(about)


def _row_source(
    sweep: Sweep,
    numbers: list[int],
    jobs: Any,
    launching: Mapping[str, Any],
    display: StudyProgress,
    request: StopRequest,
) -> tuple[int, Generator[tuple[int, Row], None, None]]:
    """Return how many runs go on at once, and a generator of their numbers and rows.

    Nothing starts until the first row is asked for.
    """
    try:
        workers = len(usable_cores()) if jobs is None else integer(1, MOST_JOBS)(jobs)
    except ValueError as expected:
        raise InputError(f"--jobs must be {expected}, not {jobs!r}.") from None
    count = f"Runs: {len(numbers):,}"
    if len(numbers) < sweep.size:
        count += f" more of {sweep.size:,}"
    if sweep.options.engine == "mpi":
        if jobs is not None and workers > 1:
            raise InputError("runs on real ranks go one at a time, so that their times hold. Leave out --jobs.")
        display.note(f"{count}, on real ranks.")
        return 1, rows_on_ranks(sweep, numbers, request, launching)
    if (workers := min(workers, len(numbers))) > 1:
        try:
            packed = pack(sweep)
        except InputError:
            if jobs is not None:
                raise
            display.warn("your objects cannot be sent to other processes, so the sweep uses one core.")
        else:
            display.note(f"{count}, in {workers} processes.")
            return workers, rows_from_workers(packed, sweep.by_instance(numbers), workers, request)
    display.note(f"{count}, in this process.")
    runner = Runner(sweep, request)
    return 1, ((number, runner.run(number)) for number in numbers)
