"""The doctor's checks that run on the ranks of a job."""

import os
import select
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dsg_mpi.core.errors import InputError
from dsg_mpi.launch import ulfm
from dsg_mpi.launch.ancestry import launcher_processes
from dsg_mpi.launch.doctor.machine import examine_hosts, this_process
from dsg_mpi.launch.doctor.report import Finding, counted
from dsg_mpi.launch.environment import EXPECTED_RANKS, Launch, in_allocation
from dsg_mpi.launch.library import CHOICE, loaded_library, world
from dsg_mpi.launch.shared_memory import FOLDER

if TYPE_CHECKING:
    from mpi4py import MPI

# Libraries send short and long messages by different routes, and either can be the broken one.
SHORT, LONG, ROUNDS = 256, 2**20, 20
NETWORK_CURE = (
    "Check that hosts can reach each other by name and on any TCP port. With several interfaces, name the right "
    "one: UCX_NET_DEVICES=eth0 for MPICH, `--mca btl_tcp_if_include eth0` for Open MPI. Or raise --timeout."
)


def examine_job(launch: Launch, timeout: float, show: Callable[[list[Finding]], None]) -> list[Finding]:
    """Check the job from every rank, and return the findings on rank 0.

    If MPI hangs, `show` is called with the findings so far, and the rank is killed.
    """
    findings = [_launcher(launch)]
    hung = [*findings, no_answer(timeout), *examine_hosts([this_process()])]
    # The other ranks wait a little longer, so that the launcher does not kill rank 0 before it has printed.
    with _deadline(timeout + 2 * bool(launch.rank), lambda: None if launch.rank else show(hung)):
        try:
            comm = world()
        except InputError as error:
            time.sleep(1.0 if launch.rank else 0)  # A launcher may end the job as soon as one rank leaves.
            cause, _, cure = str(error).replace(" `dsg-mpi doctor` checks this.", "").partition(". ")
            if cause.startswith(FOLDER):
                findings += [_library(), Finding("exchange", "broken", cause, cure)]
            elif "mpi4py.MPI" in sys.modules:
                findings += [_library(), Finding("match", "broken", cause, cure)]
            else:
                findings.append(Finding("library", "broken", cause, cure))
            return [] if launch.rank else findings + examine_hosts([this_process()])
        intact, seconds = _exchange(comm)
        answers = comm.gather((intact, this_process()))
    if not answers:
        return []
    processes = [process for _, process in answers]
    hosts = len({process.host for process in processes})
    ranks = f"{counted(comm.size, 'rank')} on {counted(hosts, 'host')}"
    exchange = Finding("exchange", "ok", f"{ranks}, {seconds * 1e6:,.0f} µs a round")
    if not all(intact for intact, _ in answers):
        exchange = Finding("exchange", "broken", f"{ranks}: messages arrived damaged", "Try another MPI library.")
    findings += [_library(), Finding("match", "ok", f"the ranks form one world of {comm.size}"), exchange, _survival()]
    if launch.protocol == "open-mpi":
        detail = "Open MPI's mpiexec kills its ranks soon after SIGINT or SIGTERM, perhaps before they have saved"
        cure = "Let `dsg-mpi run -n N` launch, or stop mpiexec with SIGUSR1."
        findings.append(Finding("signals", "note", detail, cure))
    return findings + examine_hosts(processes)


def no_answer(timeout: float) -> Finding:
    return Finding("exchange", "broken", f"the ranks did not finish within {timeout:g} s", NETWORK_CURE)


def _launcher(launch: Launch) -> Finding:
    program = next((str(program) for _, program in launcher_processes()), None)
    name = program or ("srun" if "SLURM_STEP_ID" in os.environ else "unknown")
    return Finding("launcher", "ok", f"{name} (protocol: {launch.protocol})")


def _library() -> Finding:
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    path = loaded_library()
    detail = f"{vendor} {'.'.join(map(str, version))}" + (f" ({path})" if path else "")
    is_ours = path and sys.prefix != sys.base_prefix and path.is_relative_to(Path(sys.prefix).resolve())
    if is_ours and in_allocation():
        cure = f"For the site's fast network, load its MPI module and use its launcher, or set {CHOICE}."
        return Finding("library", "note", f"{detail} is the Python environment's, not the site's", cure)
    return Finding("library", "ok", detail)


def _survival() -> Finding:
    if ulfm.has_ulfm():
        return Finding("survival", "ok", "this MPI has ULFM, so --survive can go on when a rank dies")
    return Finding(
        "survival", "note", "this MPI has no ULFM, so a rank's death ends the job, and --survive is refused", ulfm.CURE
    )


def _exchange(comm: "MPI.Intracomm") -> tuple[bool, float]:
    """Pass messages round a ring, as a run does. Return whether they came intact, and the seconds per short round."""
    from mpi4py import MPI

    before, after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
    intact, seconds = True, 0.0
    for length, rounds in ((LONG, 1), (SHORT, ROUNDS)):
        sent, received = comm.rank.to_bytes(4) * (length // 4), bytearray(b"\xff" * length)
        requests = [comm.Recv_init(received, before), comm.Send_init(sent, after)]
        start = time.perf_counter()
        for _ in range(rounds):
            MPI.Prequest.Startall(requests)
            while not MPI.Request.Testall(requests):
                os.sched_yield()
        seconds = (time.perf_counter() - start) / rounds
        intact &= received == before.to_bytes(4) * (length // 4)
        for request in requests:
            request.Free()
    return intact, seconds


@contextmanager
def _deadline(seconds: float, on_timeout: Callable[[], None]) -> Iterator[None]:
    """Call `on_timeout` and kill this process if the block takes too long.

    No Python code runs in a process that is stuck inside MPI_Init, so a forked process measures the time.
    """
    if EXPECTED_RANKS in os.environ:  # The doctor that launched this job has its own time limit.
        yield
        return
    rank, (listening, done) = os.getpid(), os.pipe()
    if (timer := os.fork()) == 0:
        try:
            os.close(done)
            if not select.select([listening], [], [], seconds)[0]:
                on_timeout()
                time.sleep(0.2)  # A launcher drops output that is still on its way.
                os.kill(rank, signal.SIGKILL)
        finally:
            os._exit(0)
    os.close(listening)
    try:
        yield
    finally:
        os.write(done, b".")
        os.close(done)
        os.waitpid(timer, 0)
