"""The sizes of a problem, for a method that fits its work to them."""

from typing import NamedTuple


class Outline(NamedTuple):
    """It is the same on all nodes, and says nothing of the costs' values or the graph's spectrum."""

    dimension: int
    outputs: int  # x holds this many blocks of coefficients on the same features
    has_hessian: bool  # whether every cost has one
    nodes: int  # the most that one process holds
    links: int  # the same for incoming links

    def merged(self, other: "Outline") -> "Outline":
        return Outline(
            self.dimension,
            self.outputs if self.outputs == other.outputs else 1,
            self.has_hessian and other.has_hessian,
            max(self.nodes, other.nodes),
            max(self.links, other.links),
        )
