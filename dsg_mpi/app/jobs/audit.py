"""Audit a job whose ranks this process launches. The ranks record their MPI calls, and it judges them afterwards."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsg_mpi.launch.pmpi.loading import records_folder
from dsg_mpi.runtime.job.model import Job

if TYPE_CHECKING:
    from dsg_mpi.launch.pmpi.recording import Recording
    from dsg_mpi.results.audit import Audit
    from dsg_mpi.results.model import Results

FAILED_AUDIT = 3  # the command's exit status
RESULTS_PATH = "results-path"  # the file in which rank 0 tells the launching command where the results are


@contextmanager
def recording_if_audited(job: Job, launching: dict[str, Any]) -> Iterator["Recording | None"]:
    """Yield the recording that the job's ranks must be launched with, or None for a job without --audit."""
    if not job.experiment.run.audit:
        yield None
        return
    from dsg_mpi.launch.pmpi.recording import recording

    with recording(**launching) as prepared:
        yield prepared


def conclude_audit(recording: "Recording", job: Job, results: "Results", folder: Path | None) -> "Audit":
    """Judge the calls of a job that has ended. Add the audit to its results and their folder, and return it."""
    from dsg_mpi.results.audit import write_audit
    from dsg_mpi.results.audit_rules import judge

    results.audit = judge(recording.read(len(results.labels)), results, resumed=bool(job.output and job.output.resume))
    if folder:
        write_audit(folder, results.audit)
    return results.audit


def announce_results(folder: Path) -> None:
    """On rank 0 of an audited command, say where the results are. Without --out, only this rank knows that."""
    if records := records_folder():
        (records / RESULTS_PATH).write_bytes(os.fsencode(folder.absolute()))


def announced_results(recording: "Recording") -> Path | None:
    """Return the folder that rank 0 has announced, or None if the job did not get that far."""
    path = recording.folder / RESULTS_PATH
    return Path(os.fsdecode(path.read_bytes())) if path.exists() else None
