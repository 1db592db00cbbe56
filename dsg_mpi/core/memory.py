"""How much memory this machine can give, and whether a run fits."""

import os
from contextlib import suppress
from pathlib import Path

from dsg_mpi.core.errors import InputError

RANK_BYTES = 25 * 2**20  # the memory of a rank that is not shared with other ranks
LOCAL_NODE_BYTES = 4000  # per node, in the local engine


def available_memory() -> float:
    """Return the bytes available: the least of the free memory and the limits of this process's control groups."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError):
        limits.append(1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for name in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float(("/sys/fs/cgroup" / name).read_text()))
    return min(limits)


def require_room(needed: float, available: float, what: str) -> None:
    """Refuse a run that needs more bytes of memory than are available. `what` names it in the message."""
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and {available / 2**30:,.1f} GiB is "
            "available. Use fewer nodes, a smaller dimension or more hosts; many small nodes fit in --engine local."
        )
