"""Compare a run on real ranks with the same run in one process."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsg_mpi.app.studies.paper import Case
from dsg_mpi.results.model import Result
from dsg_mpi.results.tables import Table, format_number

# The engines add in different orders, and spectral steps amplify rounding, so the curves part after a while.
COMPARED = 20
TOLERANCE = 1e-6
NOTE = (
    f"The engines agree if the runs end alike and their errors differ by under {TOLERANCE:g}, relatively, over the "
    f"first {COMPARED} iterations. Steps that adapt amplify rounding, so their final counts can differ."
)


@dataclass(frozen=True)
class Comparison:
    """One method's run on one instance, with both engines."""

    nodes: int
    seed: int
    method: str
    local_status: str
    mpi_status: str
    local_iterations: int | None  # to the target
    mpi_iterations: int | None
    early_difference: float | None
    agrees: bool


def compare(case: Case, on_ranks: Result) -> Comparison:
    """Compare the run on ranks with the case's own run of that method, over their first iterations."""
    local, ranks = case.trials[on_ranks.method, ""], case.trial(on_ranks)
    ours, theirs = case.curves[on_ranks.method][1], on_ranks.history["relative_error"]
    shared = min(len(ours), len(theirs), COMPARED + 1)
    with np.errstate(all="ignore"):
        difference = float(np.max(abs(theirs[:shared] - ours[:shared]) / np.maximum(ours[:shared], 1e-9)))
    return Comparison(
        case.nodes,
        case.seed,
        on_ranks.method,
        local.status,
        ranks.status,
        local.iterations_to_target,
        ranks.iterations_to_target,
        difference if np.isfinite(difference) else None,
        local.status == ranks.status and difference < TOLERANCE,
    )


def comparison_table(comparisons: Sequence[Comparison]) -> Table:
    table = [["n", "method", "seed", "one process", "real ranks", "early difference", "engines"]]
    for c in comparisons:
        ends = [(c.local_status, c.local_iterations), (c.mpi_status, c.mpi_iterations)]
        row = [str(c.nodes), c.method, str(c.seed), *(status if k is None else format_number(k) for status, k in ends)]
        table.append([*row, format_number(c.early_difference, ".0e"), "agree" if c.agrees else "DIFFER"])
    return table
