"""Learn which hosts the ranks are on, and how many threads each rank has room for."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.parallel import usable_cores
from dsg_mpi.launch.threads import asked_threads


class Hosts(NamedTuple):
    names: list[str]  # of each rank's host
    cores: set[tuple[str, int]]  # that any rank may use, by host and number

    def threads(self, host: str, note: Callable[[str], None]) -> int:
        """Return how many threads a rank on this host has room for, and note it if more were asked for."""
        # PBS asks every rank to use all the cores of its host, and users' shells hold such settings too.
        ranks, cores = self.names.count(host), sum(name == host for name, _ in self.cores)
        room = max(1, min(cores // ranks, len(usable_cores())))
        name, asked = max(asked_threads().items(), key=operator.itemgetter(1))
        if asked > room:
            note(
                f"{name} asks for {asked} threads in each process, but there are {cores} cores for {ranks}. "
                f"Each uses {room}."
            )
        return room


def survey_hosts(group: Group) -> Hosts:
    return group.allreduce(
        lambda: Hosts([group.host], {(group.host, core) for core in usable_cores()}),
        lambda a, b: Hosts(a.names + b.names, a.cores | b.cores),
    )
