"""The doctor's checks from outside a job: find the launcher, start a few ranks, and collect their findings."""

import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.launch.doctor.inside import no_answer
from dsg_mpi.launch.doctor.machine import examine_hosts, this_process
from dsg_mpi.launch.doctor.report import Finding, from_json
from dsg_mpi.launch.mpiexec import find_launcher, launch, rank_command
from dsg_mpi.launch.signals import STOP_SIGNALS
from dsg_mpi.launch.supervisor import Watcher

# Each row has words to look for in a failed launch's output, and the cure. The first row that matches is used.
CURES = (
    (("bus error", "sigbus"), "Enlarge /dev/shm, as with `docker run --shm-size=1g`."),
    (("pmi version", "pmi_init"), "Use the library's own mpiexec, or set MPI4PY_LIBMPI to the launcher's libmpi."),
    (("no module named", "execvp", "could not access"), "Install dsg-mpi at the same path on every host."),
    (("wdir", "chdir", "(!closed)"), "Start from a folder that exists on every host, and check that all are up."),
    (("ssh", "host key", "resolve", "rsh_agent"), "Check that `ssh HOST true` works for each host, with no prompt."),
)
OTHERWISE = "Check --launcher-args and the hosts, and try the launcher by itself, as in `mpiexec -n 2 hostname`."


def examine_launch(
    ranks: int | None, timeout: float, *, launcher: str | None, launcher_args: str, hostfile: Path | None
) -> list[Finding]:
    """Launch the doctor on a few ranks, and return their findings together with those about the launcher."""
    try:
        found = find_launcher(launcher)
    except InputError as error:
        cause, _, cure = str(error).partition(". ")
        return [Finding("launcher", "broken", cause, cure), *examine_hosts([this_process()])]
    with tempfile.TemporaryDirectory() as folder:
        if hostfile and not ranks:
            hostfile, ranks = _one_rank_per_host(hostfile, Path(folder, "hosts"))
        output, errors = bytearray(), bytearray()
        failure: Finding | None
        try:
            with _time_limit(timeout):
                status = launch(
                    rank_command(["doctor", "--json"]),
                    ranks or 2,
                    launcher=found.program,
                    launcher_args=launcher_args,
                    hostfile=hostfile,
                    watcher=Watcher(output.extend, errors.extend),
                )
        except TimeoutError:
            failure = no_answer(timeout)
        except RunError:
            failure = _failed_launch(output, errors)
        else:
            if status - 128 in STOP_SIGNALS:
                raise KeyboardInterrupt
            failure = _failed_launch(output, errors) if status else None
        findings = [finding for finding in from_json(output.decode(errors="replace")) if finding.name != "launcher"]
        if not findings:
            findings = [failure or _failed_launch(output, errors), *examine_hosts([this_process()])]
        elif failure and all(finding.status != "broken" for finding in findings):
            findings.append(failure)
    described = Finding("launcher", "ok", f"{found.program} (Open MPI)" if found.is_open_mpi else found.program)
    return [described, *findings, *(_open_mpi_notes() if found.is_open_mpi else ())]


def _one_rank_per_host(hostfile: Path, copy: Path) -> tuple[Path, int]:
    """Write a hostfile with one slot per host, or two for a single host. Return it and its number of slots."""
    from dsg_mpi.inputs.files.hostfile import read_hostfile

    hosts = [name for name, _ in read_hostfile(hostfile)]
    slots = 1 if len(hosts) > 1 else 2
    copy.write_text("".join(f"{name}:{slots}\n" for name in hosts))
    return copy, slots * len(hosts)


def _failed_launch(output: bytearray, errors: bytearray) -> Finding:
    said = (errors + output).decode(errors="replace")
    cure = next((cure for signs, cure in CURES if any(sign in said.lower() for sign in signs)), OTHERWISE)
    words = " ".join(word for word in said.split() if word.strip("-="))
    return Finding("exchange", "broken", f"the job failed, saying: {words[:600] or 'nothing'}", cure)


def _open_mpi_notes() -> Iterator[Finding]:
    detail = "Open MPI's mpiexec refuses root, and more ranks than cores"
    yield Finding("limits", "note", detail, "Let dsg-mpi launch, or add --allow-run-as-root or --oversubscribe.")
    if not shutil.which("ssh"):
        detail = "there is no ssh, which Open MPI's mpiexec looks for even on one host"
        yield Finding("ssh", "warning", detail, "Install an ssh client, or let `dsg-mpi run -n N` launch.")


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def on_alarm(number: int, frame: object) -> None:
        raise TimeoutError

    earlier = signal.signal(signal.SIGALRM, on_alarm)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
