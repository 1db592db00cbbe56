"""The doctor's checks of each host: cores, threads, shared memory, memory and software versions."""

import platform
import socket
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dsg_mpi.core.memory import RANK_BYTES, available_memory
from dsg_mpi.core.parallel import usable_cores
from dsg_mpi.core.version import __version__
from dsg_mpi.launch.doctor.report import Finding, counted
from dsg_mpi.launch.shared_memory import free_bytes
from dsg_mpi.launch.threads import THREAD_VARIABLES, asked_threads

SMALL_SHARED_MEMORY = 128 * 2**20  # a container has 64 MiB unless told otherwise


class Process(NamedTuple):
    """What one process sees of its host."""

    host: str
    cores: frozenset[int]
    threads: int
    shared_memory: int | None
    memory: float
    software: str


def this_process() -> Process:
    software = f"dsg-mpi {__version__} on Python {platform.python_version()}"
    threads = max(asked_threads().values())
    return Process(socket.gethostname(), usable_cores(), threads, free_bytes(), available_memory(), software)


def examine_hosts(processes: Sequence[Process]) -> list[Finding]:
    """Return one finding per check: that of the first host that fails it, or else that of the first host."""
    hosts: dict[str, list[Process]] = {}
    for process in processes:
        hosts.setdefault(process.host, []).append(process)

    def worst(check: Callable[[list[Process]], Finding]) -> Finding:
        found = {host: check(ranks) for host, ranks in hosts.items()}
        failing = [host for host, finding in found.items() if finding.status != "ok"]
        host = (failing or list(found))[0]
        others = f" (and {len(failing) - 1} more)" if len(failing) > 1 else ""
        return found[host]._replace(detail=f"{host}{others}: {found[host].detail}") if len(hosts) > 1 else found[host]

    return [*map(worst, (_cores, _threads, _shared_memory, _memory)), _software(processes)]


def _core_count(ranks: list[Process]) -> int:
    return len(frozenset().union(*(rank.cores for rank in ranks)))


def _cores(ranks: list[Process]) -> Finding:
    cores = _core_count(ranks)
    if len(ranks) <= cores:
        return Finding("cores", "ok", f"{cores} usable")
    cure = "None is needed for right results. To measure time, give each rank a core."
    return Finding("cores", "note", f"{len(ranks)} ranks share {cores}", cure)


def _threads(ranks: list[Process]) -> Finding:
    threads = ranks[0].threads
    if threads == 1 or threads * len(ranks) <= _core_count(ranks):
        return Finding("threads", "ok", f"{counted(threads, 'BLAS thread')} a rank")
    detail = f"{threads} BLAS threads a rank are asked for, which is more than the cores allow"
    cure = f"A run lowers them, and says so. To ask for one, unset {', '.join(THREAD_VARIABLES)}."
    return Finding("threads", "warning", detail, cure)


def _shared_memory(ranks: list[Process]) -> Finding:
    free = ranks[0].shared_memory
    if free is None:
        return Finding("shared memory", "ok", "this system has no /dev/shm")
    if free >= SMALL_SHARED_MEMORY:
        return Finding("shared memory", "ok", f"{free / 2**30:,.1f} GiB free in /dev/shm")
    detail = f"only {free / 2**20:.0f} MiB free in /dev/shm, so a script that starts MPI by itself may crash"
    return Finding("shared memory", "warning", detail, "Use dsg_mpi.world(), or `docker run --shm-size=1g`.")


def _memory(ranks: list[Process]) -> Finding:
    memory = ranks[0].memory
    detail = f"{memory / 2**30:,.1f} GiB available, enough for at most {memory // RANK_BYTES:,.0f} ranks"
    if memory >= 30 * RANK_BYTES:
        return Finding("memory", "ok", detail)
    return Finding("memory", "warning", detail, "Ask for more memory or hosts, or use --engine local.")


def _software(processes: Sequence[Process]) -> Finding:
    host_of = {process.software: process.host for process in reversed(processes)}
    if len(host_of) == 1:
        return Finding("software", "ok", processes[0].software)
    detail = "; ".join(f"{host} has {software}" for software, host in host_of.items())
    return Finding("software", "warning", detail, "Install the same versions on every host.")
