"""The sizes of a problem, from which a method can choose how much work to do per iteration."""

from typing import NamedTuple


class Outline(NamedTuple):
    """The sizes of a problem. They are the same on all nodes, and reveal neither costs nor the graph's spectrum."""

    dimension: int
    outputs: int  # x holds this many blocks of coefficients on the same features
    has_hessian: bool  # whether every cost has one
    nodes: int  # the largest number of nodes in one process
    links: int  # the largest number of incoming links in one process

    def merged(self, other: "Outline") -> "Outline":
        """Return the outline that covers the nodes of both."""
        return Outline(
            self.dimension,
            self.outputs if self.outputs == other.outputs else 1,
            self.has_hessian and other.has_hessian,
            max(self.nodes, other.nodes),
            max(self.links, other.links),
        )
