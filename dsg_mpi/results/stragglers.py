"""Find the nodes that keep the others waiting."""

from collections.abc import Iterator, Sequence

import numpy as np

from dsg_mpi.results.changes import name_nodes
from dsg_mpi.results.records import RunRecord

# A straggler computes for at least this share of its time, and for this many times the share of the median node.
BUSY, BUSIER = 0.5, 2.0
LEAST_SECONDS = 0.25  # A shorter hold-up may be no more than a file being read or a process being descheduled.


def describe_stragglers(run: RunRecord, labels: Sequence[str]) -> Iterator[str]:
    """Yield a sentence that names the run's stragglers, if it has any."""
    if not run.timing or not labels or len(run.parts or ()) > 1:  # The parts of a split network do not share a pace.
        return
    # Shares are compared, because nodes that died or joined have run for less time.
    compute, total = run.timing["compute"], run.timing["compute"] + run.timing["wait"]
    nodes = np.flatnonzero(total > 0)
    if len(nodes) < 2:
        return
    shares = compute[nodes] / total[nodes]
    usual = np.quantile(shares, 0.5, method="lower")
    is_slow = (shares >= max(BUSY, BUSIER * usual)) & ((shares - usual) * total[nodes] >= LEAST_SECONDS)
    if not is_slow.any():
        return
    names = name_nodes([labels[node] for node in nodes[is_slow]])
    subject = f"{names} is a straggler. It" if is_slow.sum() == 1 else f"{names} are stragglers. On average they"
    yield (
        f"{subject} computed for {shares[is_slow].mean():.0%} of the time, while the median node computed for "
        f"{usual:.0%} and waited for the rest."
    )
