"""Whether repeated averaging with a W reaches the mean, and how that W differs from the paper's."""

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.components import describe_components
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.spectrum import spectrum
from dsg_mpi.graphs.weights import ROUNDING, row_rounding, self_weights


def check_mixing(graph: Graph, weights: Floats, row_error: float = 0.0) -> list[str]:
    """Refuse a W that does not mix on a connected graph. Return a note on one outside the paper's assumptions.

    `row_error` is how far rounding moved the diagonal. That must not make a W that never mixes seem to.
    """
    unused, diagonal = weights == 0, self_weights(graph, weights)
    used = graph.with_links(~unused) if unused.any() else graph
    if not used.connected:
        raise _does_not_mix(f"without the links of weight 0, the graph has {describe_components(used)}")
    rounding = row_rounding(graph) + row_error
    each = 1 if graph.directed else 2  # An undirected edge is stored as two links.
    counts = {
        "weight 0 on {} link{}, which the run leaves out": unused.sum() // each,
        "a negative weight on {} link{}": (weights < 0).sum() // each,
        "0 on the diagonal at {} node{}": (abs(diagonal) <= rounding).sum(),
        "a negative diagonal entry at {} node{}": (diagonal < -rounding).sum(),
    }
    found = [text.format(count, "s" if count > 1 else "") for text, count in counts.items() if count]
    if not found:
        return []  # Positive weights and a positive diagonal always mix.
    note = f"W is outside the paper's assumptions, as it has {'; '.join(found)}"
    if graph.directed:
        return [note]
    second, smallest = spectrum(used, weights[~unused])
    if second > 1 - 1e-12:
        raise _does_not_mix(
            "its negative weights give it a second eigenvalue of 1 or more, so the nodes never come to agree"
        )
    if smallest < -1 + ROUNDING + 2 * row_error:
        raise _does_not_mix(
            f"it has the eigenvalue {smallest:.5g}, so the nodes' values swing back and forth for ever",
            "Average it with the identity matrix",
        )
    note += f". It mixes: apart from 1, its eigenvalues lie from {smallest:.4g} to {second:.4g}"
    if smallest < -ROUNDING:
        note += ". Below 0 they can make dsg and tracking diverge unless --safeguards or --step shorten the steps"
    return [note]


def _does_not_mix(cause: str, cure: str = "Correct it") -> InputError:
    return InputError(f"the weight matrix does not mix: {cause}. {cure}, or use --weights metropolis.")
