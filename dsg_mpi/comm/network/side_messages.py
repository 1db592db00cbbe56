"""Side messages between ranks: long rows that are sent in addition to a round's own messages."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from dsg_mpi.comm.watchdog import Watchdog
from dsg_mpi.core.arrays import Floats, Ints


def exchange_side_messages(row: Floats, ranks: Ints, comm: MPI.Intracomm, watch: Watchdog) -> Callable[[], Floats]:
    """Send `row` to these ranks, and return a function that waits for their rows.

    Both ends post these before the round's messages, and MPI keeps that order, so they need no tag.
    """
    inbox, outgoing = np.empty((len(ranks), len(row))), row.copy()
    requests = [comm.Irecv(slot, j) for slot, j in zip(inbox, ranks.tolist(), strict=True)]
    requests += [comm.Isend(outgoing, j) for j in ranks.tolist()]

    def collect() -> Floats:
        watch.wait(requests)
        return inbox

    return collect
