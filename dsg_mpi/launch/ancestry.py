"""This process's ancestors and descendants, as Linux's /proc shows them. On other systems none are found."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

MPI_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "hydra_pmi_proxy", "orted", "prted")
SLURM_LAUNCHER = "slurmstepd"


class Process(NamedTuple):
    pid: int
    name: str

    @property
    def is_launcher(self) -> bool:
        return self.name.startswith((*MPI_LAUNCHERS, SLURM_LAUNCHER))

    def read(self, what: str) -> bytes:
        """Return one of the process's files in /proc, or nothing if it has ended or belongs to another user."""
        with suppress(OSError):
            return Path(f"/proc/{self.pid}/{what}").read_bytes()
        return b""

    @property
    def is_interactive(self) -> bool:
        """Whether it was given nothing to run, as a shell or an interpreter that takes typed commands."""
        options = self.read("cmdline").split(b"\0")[1:-1]
        return all(option.startswith(b"-") for option in options)


def lineage() -> Iterator[Process]:
    """Yield this process, its parent, and so on."""
    pid = os.getpid()
    with suppress(OSError):
        while pid > 1:
            head, _, tail = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")
            yield Process(pid, head.partition("(")[2])
            pid = int(tail.split()[1])


def below_launcher() -> tuple[list[Process], Process | None]:
    """Return this process and its ancestors below the nearest launcher, and that launcher if there is one."""
    below: list[Process] = []
    for process in lineage():
        if below and process.is_launcher:
            return below, process
        below.append(process)
    return below, None


def launcher_processes() -> Iterator[tuple[int, Path]]:
    """Yield the id and the program of each ancestor that is part of an MPI's own launcher, nearest first."""
    for process in lineage():
        if process.name.startswith(MPI_LAUNCHERS):
            with suppress(OSError):
                yield process.pid, Path(os.readlink(f"/proc/{process.pid}/exe"))


def descendants(parent: int) -> dict[int, str]:
    """Return the start time of each process below `parent`, by its id."""
    found: dict[int, str] = {}
    for child in map(int, Process(parent, "").read(f"task/{parent}/children").split()):
        if born := birth(child):
            found |= {child: born} | descendants(child)
    return found


def birth(pid: int) -> str | None:
    """Return a process's start time, which tells it from a later one with the same id, or None if it has ended."""
    fields = Process(pid, "").read("stat").rpartition(b")")[2].split()
    return fields[19].decode() if fields and fields[0] != b"Z" else None
