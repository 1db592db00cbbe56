"""Refuse, before allocating, what the processes of some host need between them and it lacks."""

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.memory import available_memory, require_room


def require_memory(group: Group, needed: float, what: str) -> None:
    def merge(a: dict[str, float], b: dict[str, float]) -> dict[str, float]:
        return a | {host: a.get(host, 0) + size for host, size in b.items()}

    by_host = group.allreduce(lambda: {group.host: needed}, merge)
    if max(by_host.values()) > 2**26:
        group.each(lambda: require_room(by_host[group.host], available_memory(), f"{what} on {group.host}"))
