"""Fit MPICH's buffers into /dev/shm, which has 64 MB in a container. A rank that outgrows it just crashes."""

import os
from collections.abc import Mapping

from dsg_mpi.core.errors import InputError

MB = 2**20
FOLDER = "/dev/shm"
TRANSPORTS, CELLS = "UCX_TLS", "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS"
# These sizes per rank were measured on MPICH 5.0, for UCX's posix transport and for each cell of MPICH's own queue.
UCX_BYTES, CELL_BYTES, USUAL_CELLS, FEWEST_CELLS = 4.3 * MB, 17_000, 64, 4
USUAL_BYTES = UCX_BYTES + USUAL_CELLS * CELL_BYTES
CURE = "Enlarge it, as with `docker run --shm-size=1g`, or use fewer ranks or --engine local."


def free_bytes() -> int | None:
    return _room("f_bavail")


def total_bytes() -> int | None:
    return _room("f_blocks")


def _room(blocks: str) -> int | None:
    try:
        folder = os.statvfs(FOLDER)
    except OSError:
        return None
    return getattr(folder, blocks) * folder.f_frsize if folder.f_blocks else None


def fitting_settings(ranks: int, room: int | None) -> dict[str, str]:
    """Return the variables with which this many ranks fit into `room` bytes. Values that the user set are kept.

    All ranks on a host must get the same values.
    """
    if room is None or 2 * ranks * USUAL_BYTES <= room:
        return {}
    # UCX then shares memory through System V, which no folder limits.
    settings, cells = {TRANSPORTS: "^posix"}, USUAL_CELLS
    while cells > FEWEST_CELLS and 2 * ranks * cells * CELL_BYTES > room:
        cells //= 4
    settings = {name: os.environ.get(name, value) for name, value in (settings | {CELLS: str(cells)}).items()}
    if (needed := _needed(ranks, settings)) > room:
        chosen = "".join(f" Or unset {name}." for name in settings if name in os.environ)
        raise InputError(
            f"{FOLDER} has room for {room / MB:,.1f} MB, and {ranks:,} ranks need {needed / MB:,.1f} MB. {CURE}{chosen}"
        )
    return settings


def _needed(ranks: int, settings: Mapping[str, str]) -> float:
    """Return the bytes of /dev/shm that this many ranks take with these settings."""
    transports, cells = settings.get(TRANSPORTS, "all"), settings.get(CELLS, "")
    named = bool({"posix", "mm", "sm", "shm", "all"} & set(transports.removeprefix("^").split(",")))
    through_folder = named != transports.startswith("^")
    queue_bytes = (int(cells) if cells.isdecimal() else USUAL_CELLS) * CELL_BYTES
    return ranks * ((UCX_BYTES if through_folder else 0) + queue_bytes)


def likely_shortage(ranks: int, settings: Mapping[str, str]) -> str | None:
    """Return a warning if the job may not fit into what is free now, or else None."""
    free = free_bytes()
    if free is None or _needed(ranks, {**os.environ, **settings}) <= free:
        return None
    return f"{FOLDER} has only {free / MB:,.0f} MB free, which may be the cause. {CURE}"
