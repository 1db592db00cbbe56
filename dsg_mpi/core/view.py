"""What the nodes of one process know of the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dsg_mpi.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Links:
    """One-way links, sorted by the node in this process (`own`) and then by the node at the other end (`far`)."""

    own: Ints
    far: Ints
    weights: Floats  # shape (graphs in the sequence, links): the receiver's weight, or 0 where the link is absent

    def __len__(self) -> int:
        return len(self.own)


class Site(NamedTuple):
    """Where one node's data is, if the data comes divided among the nodes."""

    label: str  # the node's
    source: str  # the path of its own file, or else what messages call its rows
    position: int | None  # among the sites that rank 0 reads; None if the node reads its own file


@dataclass(frozen=True)
class View:
    """The part of the network that one process sees.

    An MPI rank sees one node, with its neighbours and its row of W. The local engine sees all nodes.
    """

    nodes: range
    incoming: Links
    outgoing: Links  # the same pairs as `incoming`, unless the graph is directed
    size: int  # nodes in the whole network
    diameter_bound: int
    directed: bool
    negative_weights: bool = False  # whether any link of the whole network has one
    sites: Sequence[Site] = ()  # one per node in `nodes`, or none
