"""What the nodes of one process know of the network."""

from dataclasses import dataclass

from dsg_mpi.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Links:
    """One-way links, sorted by their own end and then by their far end."""

    own: Ints
    far: Ints
    weights: Floats  # (graphs in the sequence, links): the receiver's w, or 0 if that graph lacks the link

    def __len__(self) -> int:
        return len(self.own)


@dataclass(frozen=True)
class View:
    """An MPI rank sees one node: its neighbours and its row of W. The local engine sees them all."""

    nodes: range
    incoming: Links
    outgoing: Links  # the same pairs as `incoming`, unless the graph is directed
    size: int
    diameter_bound: int
    directed: bool
    negative_weights: bool = False  # on some link of the whole network
